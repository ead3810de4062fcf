"""What only makes a CPU quicker. Each name stands in for a plain function, and any may go."""

# ruff: noqa: F401
from ecgjax.execution.cpu.barriers import in_memory
from ecgjax.execution.cpu.fusing import unfused
from ecgjax.execution.cpu.loops import with_quick_scans
from ecgjax.execution.cpu.options import compiler_options
from ecgjax.execution.cpu.vectors import dense, highest, in_pieces, phasors, running_sum, short_sum
