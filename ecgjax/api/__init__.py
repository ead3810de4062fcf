"""The public functions and classes, in one package for each job.

`calls`, `measuring`, `tuning` and `streaming` hold the public names. The other modules are shared:
they check the arguments, cut the caller's signals into windows, and join the results again.
"""
