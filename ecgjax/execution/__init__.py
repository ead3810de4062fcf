"""How the work runs: the layout of a batch, windows of long signals, tiles and scans.

Only this package names XLA, a backend or a device.
"""
