"""The portfolio learner, and what proposes its arms."""
