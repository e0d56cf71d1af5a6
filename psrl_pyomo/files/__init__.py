"""What users store: problems, policies, certificates and run folders, and their migrations."""
