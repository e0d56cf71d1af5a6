"""The planner whose every policy has a certificate from intervals."""
