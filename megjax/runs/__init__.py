"""A run's folder: training into it, resuming, fine-tuning, scoring and exporting."""
