"""Solving an instance of a model."""
