"""Preprocessing that does not need the beats: gaps, scale, baseline, mains and bands."""
