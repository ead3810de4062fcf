"""A barrier: an identity operation that XLA does not fuse across. `fusing` inserts them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ecgjax.execution import platforms

T = TypeVar("T")

barrier = Primitive("ecgjax_barrier")


def in_memory(arrays: T) -> T:
    """Put a barrier after each array, so that XLA computes it once and stores it."""
    return jax.tree.map(lambda x: barrier.bind(jnp.asarray(x)), arrays)


def _lower(context: Any, x: Any) -> Any:
    """Lower the barrier as a call that does nothing and may not be inlined.

    XLA removes a plain optimisation barrier too early.
    """

    def call(x: Any) -> Any:
        # Otherwise XLA may pass another order of axes on to an FFT, which then fails.
        if x.ndim > 2:
            x = with_layout_constraint(x, Layout(tuple(range(x.ndim))))
        return set_xla_metadata(jax.jit(lax.optimization_barrier)(x), inlineable="false")

    # XLA's partitioner aborts on such a call.
    is_safe = platforms.lowered_for(context) == "cpu" and platforms.is_final(context)
    return mlir.lower_fun(call, False)(context, x) if is_safe else [x]


barrier.def_impl(lambda x: x)
barrier.def_abstract_eval(lambda x: x)
ad.deflinear2(barrier, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[barrier] = lambda _, xs, axes: (barrier.bind(*xs), axes[0])
mlir.register_lowering(barrier, _lower)
