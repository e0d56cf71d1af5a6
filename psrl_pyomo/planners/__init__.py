"""Ways to choose a policy. Apart from `known`, none sees the true dynamics."""
