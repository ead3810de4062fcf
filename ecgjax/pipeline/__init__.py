"""The sequences of steps that run on a tile, which is a batch of windows.

    observe (baseline, scale, beats, status) → the method's fit → its apply, or quality and marks

Such a sequence is called a chain, and has the form `function(signals, peaks, *, plan, shared)`.
Its steps, the stages, are compiled separately, so that methods can share those they have in common.
"""
