"""The functions that denoise a batch of signals, find their beats and rate their quality."""
