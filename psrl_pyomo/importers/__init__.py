"""Problems from other people's models, and from logs."""
