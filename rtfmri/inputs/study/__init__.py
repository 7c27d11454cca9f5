"""What the user asks for: the study file, and the events, contrasts and images that it names."""
