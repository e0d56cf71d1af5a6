"""Make problems from other tools' models, and from logs. `registry` chooses the importer for a source."""
