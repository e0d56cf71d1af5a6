"""Figures, the safety case, and suites of runs."""
