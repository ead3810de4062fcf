"""Runs over many files: planning outputs, locking them, and resuming after an interruption.

Nothing here prints. Messages go to a `report` callback and progress goes to an `advance` callback,
both of which the command line provides.
"""
