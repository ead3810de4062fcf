"""Finding beats, giving each sample a phase, cutting beats out and putting them back."""
