"""Results as text, JSON and HTML. Nothing is decided here."""
