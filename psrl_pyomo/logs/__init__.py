"""From a table to checked counts."""
