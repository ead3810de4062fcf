"""How the work runs: programs, tiles, devices, and each device's forms of loops and operations.

Only this package names XLA, a backend or a device.
"""
