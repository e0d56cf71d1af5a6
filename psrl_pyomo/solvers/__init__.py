"""One outcome type for every solver, and the two routes from a model to a solution."""
