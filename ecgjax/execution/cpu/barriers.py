"""A point that XLA does not fuse across. `fusing` puts them into programs."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

barrier = Primitive("ecgjax_barrier")


def in_memory(arrays: T) -> T:
    return jax.tree.map(lambda x: barrier.bind(jnp.asarray(x)), arrays)


def is_tunable(context: Any) -> bool:
    """Whether this is lowered for a CPU, where XLA's partitioner cannot get at it and abort."""
    module = context.module_context
    mesh = getattr(module.axis_context, "mesh", None)
    if mesh is None:
        undivided = getattr(module.axis_context, "num_devices", 1) == 1
    else:
        undivided = set(mesh.axis_names) == set(module.axis_context.manual_axes)
    exported = module.lowering_parameters.for_export
    return undivided and tuple(module.platforms) == ("cpu",) and not exported


def _lower(context: Any, x: Any) -> Any:
    """As a call that does nothing, and may not be inlined. XLA drops a plain barrier too early."""

    def call(x: Any) -> Any:
        if x.ndim > 2:  # or XLA may pass another order of axes on to an FFT, which then fails
            x = with_layout_constraint(x, Layout(tuple(range(x.ndim))))
        return set_xla_metadata(jax.jit(lax.optimization_barrier)(x), inlineable="false")

    return mlir.lower_fun(call, False)(context, x) if is_tunable(context) else [x]


barrier.def_impl(lambda x: x)
barrier.def_abstract_eval(lambda x: x)
ad.deflinear2(barrier, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[barrier] = lambda _, xs, axes: (barrier.bind(*xs), axes[0])
mlir.register_lowering(barrier, _lower)
