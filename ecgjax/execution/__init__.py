"""Running the computation: compiling, batching, devices and device-specific operations.

A row is one window of one record. A tile is a group of rows that is processed at once. A stage is a
function that is compiled on its own, and a chain is a Python function that calls stages in
sequence. docs/execution.md describes the design.

Only this package refers to XLA, a backend or a device.
"""
