"""Evidence from counting whole episodes."""
