"""What only makes a CPU quicker. The results are the same without it."""

# ruff: noqa: F401
from ecgjax.execution.cpu.barriers import in_memory
from ecgjax.execution.cpu.fusing import unfused
from ecgjax.execution.cpu.options import compiler_options
