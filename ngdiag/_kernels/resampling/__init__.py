"""K² of rotated and of swapped members."""
