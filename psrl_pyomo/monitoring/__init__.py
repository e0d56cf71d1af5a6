"""Holding a deployed policy's episodes against its certificate."""
