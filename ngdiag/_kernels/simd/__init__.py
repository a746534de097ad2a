"""Vector registers, and elementary functions that loops can vectorise."""
