"""The losses, the two stages and the loop that they share. The scripts in `training/` are the interface."""

__all__: list[str] = []
