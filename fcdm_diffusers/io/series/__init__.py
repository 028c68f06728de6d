"""Folders of frames: their names, their numbering, and the flats and darks among them."""
