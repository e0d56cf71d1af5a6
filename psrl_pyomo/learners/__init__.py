"""Learners: counts in, a safe policy out."""
