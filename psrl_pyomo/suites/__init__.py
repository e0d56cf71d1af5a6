"""Suites: their cells, the workers that run them, and their results."""
