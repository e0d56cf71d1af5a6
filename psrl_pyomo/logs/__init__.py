"""Logged steps: their sources, reading them, and the checks on what a bound assumes of them."""
