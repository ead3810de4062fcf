"""Running a filter's `lax.scan` with the implementation, or form, that suits the device.

`forms` chooses the form, and `dispatch` applies the choice. `primitive` keeps scans intact under
JAX's transformations, so that they can be lowered as one function on a CPU or as one kernel each on
a GPU. `blocks` is the form for other accelerators.
"""
