"""Problems from other tools' models, and from logs."""
