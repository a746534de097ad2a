"""The self-contained page about a stored result."""
