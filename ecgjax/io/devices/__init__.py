"""One module for each device's export format.

Each module has `claims`, which recognises the format from the start of a file, and `read`.
"""
