"""A scan as one kernel on an NVIDIA GPU, written in Pallas's Mosaic GPU."""
