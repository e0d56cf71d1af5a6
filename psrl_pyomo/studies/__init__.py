"""Suites, sweeps, plots and reports."""
