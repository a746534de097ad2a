"""The one reader of stored results, and the verdict on them, as data."""
