"""Training of the shipped networks and default parameters. See docs/training.md."""
