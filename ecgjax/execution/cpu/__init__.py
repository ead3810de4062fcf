"""Optional optimisations for a CPU, called shortcuts. The results are the same without them."""

# ruff: noqa: F401
from ecgjax.execution.cpu.barriers import in_memory
from ecgjax.execution.cpu.fusing import unfused
from ecgjax.execution.cpu.options import compiler_options
