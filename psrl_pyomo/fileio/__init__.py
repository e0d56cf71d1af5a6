"""Text, tables, numbers and names as people write them, and writing files safely."""
