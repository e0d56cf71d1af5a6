"""Solving a known model. The answer is the exact evaluation of a policy, never a solver's own figure."""
