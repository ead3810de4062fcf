"""One module for each device's export. Each has `claims`, which knows its files, and `read`."""
