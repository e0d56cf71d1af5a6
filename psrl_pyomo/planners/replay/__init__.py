"""Planning from an ordered log: propose from its first part, and replay the rest."""
