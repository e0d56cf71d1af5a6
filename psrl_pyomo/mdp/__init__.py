"""Tasks, dynamics, policies, counts and exact evaluation, in NumPy and SciPy."""
