"""Episodes: on a simulator, on a live system, or told by the user."""
