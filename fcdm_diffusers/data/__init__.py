"""Phantoms, scan simulation, masks and training sets."""

__all__: list[str] = []
