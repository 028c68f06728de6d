"""Each option of the commands, declared once. Only the standard library is imported here, so `--help` is instant."""
