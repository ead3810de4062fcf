"""The chains that a tile of windows runs through.

    observe (baseline, scale, beats, status) → the method's fit → its apply, or quality and marks

A chain is `function(signals, peaks, *, plan, shared)`. Its stages are compiled apart, so that
methods share those that they have in common.
"""
