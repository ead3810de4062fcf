"""A scan as one GPU kernel, with one thread for each signal and the state in its registers.

Without it, XLA would launch every kernel of the step again for each sample.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ecgjax.execution.flags import Flags
from ecgjax.execution.gpu import steps
from ecgjax.execution.gpu.arithmetic import convert
from ecgjax.execution.jaxprs import Equation, Scan

THREADS = 128  # threads in a block, which is one warpgroup
# The kernel prefetches the next chunk of samples while it filters the current one, because a load
# from the GPU's memory takes as long as a few steps. `CHUNK_LENGTHS` are the candidates, in order
# of preference. Each prefetched sample takes a register for each input, and `MAX_PREFETCHED` limits
# the number of those registers.
CHUNK_LENGTHS, MAX_PREFETCHED = (4, 5, 3, 2, 1), 48
MAX_ARRAYS = 256  # Operands and results together. A kernel's parameters may take 4 KiB.


def supports(equation: Equation) -> bool:
    """Return whether this equation is a scan that can run as a kernel."""
    if equation.primitive.name != "scan" or equation.effects:
        return False
    scan, arrays = Scan.of(equation), len(equation.invars) + len(equation.outvars)
    return scan.length > 0 and arrays <= MAX_ARRAYS and steps.is_supported(scan.step)


def run(scan: Scan, operands: Sequence[Array], mapped: Flags, interpret: Any) -> list[Array]:
    """Run the scan as a kernel, and return its results.

    The `mapped` operands have a last axis of signals. `interpret` is False on a GPU, True for
    Pallas's general interpreter, or the settings of its interpreter of Mosaic GPU.
    """
    # These are slow to import, and not needed on a CPU.
    from jax.experimental import pallas
    from jax.experimental.pallas import mosaic_gpu

    count = next((x.shape[-1] for x, has in zip(operands, mapped, strict=True) if has), 1)
    blocks = -(-count // THREADS)

    def stored(x: Array, has_signals: bool) -> Array:
        x = jnp.broadcast_to(
            x if has_signals else x[..., None], (*x.shape[: x.ndim - has_signals], count)
        )
        padding = [(0, 0)] * (x.ndim - 1) + [(0, blocks * THREADS - count)]
        return jnp.pad(_storable(x), padding, "edge")

    def body(block: Callable[[], Array], *refs: Any) -> None:
        _scan_in_block(scan, pallas.ds(block() * THREADS, THREADS), refs)

    results = scan.step.out_avals
    shapes = [(scan.length,) * (at >= scan.states) + x.shape for at, x in enumerate(results)]
    types = [
        jax.ShapeDtypeStruct((*shape, blocks * THREADS), np.int32 if x.dtype == bool else x.dtype)
        for shape, x in zip(shapes, results, strict=True)
    ]
    if interpret is True:
        general = partial(body, partial(pallas.program_id, 0))
        call = pallas.pallas_call(general, types, grid=(blocks,), interpret=True)
    else:
        call = mosaic_gpu.kernel(
            partial(body, partial(lax.axis_index, "block")),
            out_type=types,
            grid=(blocks,),
            grid_names=("block",),
            compiler_params=mosaic_gpu.CompilerParams(
                # No array is both read and written, so an access needs no barrier.
                unsafe_no_auto_barriers=True,
                # With the semantics that is the default in newer versions of JAX, a step with many
                # operations takes minutes to compile.
                lowering_semantics=mosaic_gpu.LoweringSemantics.Lane,
            ),
            interpret=interpret or None,
        )
    written = call(*map(stored, operands, mapped))
    signals = slice(count) if any(mapped) else 0
    return [x[..., signals].astype(like.dtype) for x, like in zip(written, results, strict=True)]


def _storable(x: Array) -> Array:
    """Convert Booleans to int32, because Mosaic GPU cannot store Booleans in memory."""
    return convert(x, np.dtype(np.int32)) if x.dtype == bool else x


def _scan_in_block(scan: Scan, threads: Any, refs: Sequence[Any]) -> None:
    """Run the whole scan for the signals of one block of threads.

    Arrays are held as flat lists of their entries, and each entry is a vector over the threads.
    """
    arguments = len(scan.step.in_avals)
    constant_refs, first_refs, input_refs = scan.split(refs[:arguments])
    last_refs, output_refs = refs[arguments:][: scan.states], refs[arguments + scan.states :]
    per_sample = sum(x.size for x in scan.split(scan.step.in_avals)[2])
    chunk_length = next(
        n
        for n in CHUNK_LENGTHS
        if n == 1 or (scan.length % n == 0 and n * per_sample <= MAX_PREFETCHED)
    )

    def accesses(refs: Sequence[Any], *time: Any) -> list[tuple[Any, tuple[Any, ...]]]:
        entries = ((ref, at) for ref in refs for at in np.ndindex(ref.shape[len(time) : -1]))
        return [(ref, (*time, *at, threads)) for ref, at in entries]

    def load(refs: Sequence[Any], *time: Any) -> list[Array]:
        return [ref[at] for ref, at in accesses(refs, *time)]

    def store(refs: Sequence[Any], values: Sequence[Array], *time: Any) -> None:
        for (ref, at), value in zip(accesses(refs, *time), values, strict=True):
            ref[at] = value

    def times(chunk: Any) -> list[Any]:
        counts = (chunk * chunk_length + offset for offset in range(chunk_length))
        return [scan.length - 1 - count if scan.reverse else count for count in counts]

    constants, start, chunks = load(constant_refs), load(first_refs), scan.length // chunk_length

    def filter_chunk(chunk: Array, carry: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
        state, loaded = carry
        following = [load(input_refs, time) for time in times(jnp.minimum(chunk + 1, chunks - 1))]
        for time, now in zip(times(chunk), loaded, strict=True):
            results = iter(map(_storable, steps.evaluate(scan.step, [*constants, *state, *now])))
            state = [*islice(results, len(state))]
            store(output_refs, [*results], time)
        return state, following

    first = [load(input_refs, time) for time in times(0)]
    store(last_refs, lax.fori_loop(0, chunks, filter_chunk, (start, first))[0])
