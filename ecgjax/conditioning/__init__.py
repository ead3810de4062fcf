"""What happens to a signal before anything knows of beats: gaps, scale, baseline, mains."""
