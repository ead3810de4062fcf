"""Which kind of device a program is being traced for."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

# Code that depends on JAX's internals is used only on the versions where its tests have passed.
TESTED_JAX = ("0.10.2", "0.11.2", "0.12.1", "0.12.2")

# The platform that `tracing_for` has set. JAX keeps a separate trace for each value of this
# context, so one process can trace for every platform.
_chosen = jax.make_user_context(None)


def chosen() -> str | None:
    """Return the platform that `tracing_for` has set, or None."""
    return _chosen.value


def tracing_for(platform: str | None) -> AbstractContextManager:
    """Return a context that selects this platform's implementations of loops and operations.

    The selection is independent of the device that the program then runs on.
    """
    return _chosen(platform)


def current() -> str:
    """Return the platform that `tracing_for` has set, or else that of JAX's default device.

    It is "cpu", "gpu", or the name of another accelerator.
    """
    default = jax.default_device.value
    return chosen() or getattr(default, "platform", default) or jax.default_backend()


def on_cpu() -> bool:
    return current() == "cpu"


def has_shortcuts() -> bool:
    """Return whether `execution.cpu` may be used: on a tested JAX, and without `ECGJAX_PLAIN`."""
    return jax.__version__ in TESTED_JAX and os.environ.get("ECGJAX_PLAIN", "") in ("", "0")


def lowered_for(context: Any) -> str:
    """Return the platform of a lowering context: "cpu", "gpu" or "accelerator".

    An exported program may later run on any GPU. It counts as "accelerator", so that it does not
    get the implementations that suit only this machine's GPU.
    """
    module = context.module_context
    if tuple(module.platforms) == ("cpu",):
        return "cpu"
    is_cuda = tuple(module.platforms) == ("cuda",)
    return "gpu" if is_cuda and not module.lowering_parameters.for_export else "accelerator"


def is_final(context: Any) -> bool:
    """Return whether the program being lowered will be neither partitioned by XLA nor exported."""
    module = context.module_context
    mesh = getattr(module.axis_context, "mesh", None)
    if mesh is None:
        unpartitioned = getattr(module.axis_context, "num_devices", 1) == 1
    else:
        unpartitioned = set(mesh.axis_names) == set(module.axis_context.manual_axes)
    return unpartitioned and not module.lowering_parameters.for_export
