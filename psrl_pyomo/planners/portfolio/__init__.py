"""The portfolio learner: safe in every episode by counting episodes, so that models only propose."""
