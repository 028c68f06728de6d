"""What the views say of the instrument. Knows no networks and no files."""
