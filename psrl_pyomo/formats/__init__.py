"""Our own files: problems, policies, counts and certificates."""
