"""A run over many files: which input becomes which output, resuming, and clusters. No printing."""
