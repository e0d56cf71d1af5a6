"""Whole jobs: solving, planning from logs, and a learner meeting an environment."""
