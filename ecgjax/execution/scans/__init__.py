"""Running a filter's `lax.scan` in the form that suits the device.

`forms` chooses the form. `primitive` carries scans through JAX's transformations, so that they
can be lowered as one function on a CPU or as one kernel each on a GPU. `blocks` is the form for
other accelerators.
"""
