"""Evidence from the paper's radii."""
