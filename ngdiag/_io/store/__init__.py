"""The result store, whose format docs/store.md describes."""
