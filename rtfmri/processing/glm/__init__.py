"""What is computed from each preprocessed volume."""
