"""The verbs of the public API, and their commands."""
