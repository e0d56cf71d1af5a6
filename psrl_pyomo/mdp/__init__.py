"""Problems, policies, counts and exact evaluation."""
