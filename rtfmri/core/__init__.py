"""What every layer shares: images, ROIs, results, messages, models, errors and timing."""
