"""The public functions and classes, and the checking of what they are given."""
