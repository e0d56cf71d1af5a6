"""A learner meets an environment: the loop, scoring, history, folders and resuming."""
