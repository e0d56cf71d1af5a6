"""Evidence from a confidence interval for each transition."""
