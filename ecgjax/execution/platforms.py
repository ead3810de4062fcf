"""Which kind of device a program is being traced for."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

# Code that depends on JAX's internals is used only on the versions where its tests have passed.
TESTED_JAX = ("0.10.2", "0.11.2", "0.12.1", "0.12.2")

# JAX keeps a trace for each value of this, so one process can serve every kind.
_chosen = jax.make_user_context(None)


def chosen() -> str | None:
    return _chosen.value


def tracing_for(platform: str | None) -> AbstractContextManager:
    """Take this platform's forms of loops and operations, wherever they will then run."""
    return _chosen(platform)


def current() -> str:
    """The platform that was chosen, or else that of JAX's default device.

    It is "cpu", "gpu", or the name of another accelerator.
    """
    default = jax.default_device.value
    return chosen() or getattr(default, "platform", default) or jax.default_backend()


def on_cpu() -> bool:
    return current() == "cpu"


def has_shortcuts() -> bool:
    return jax.__version__ in TESTED_JAX and os.environ.get("ECGJAX_PLAIN", "") in ("", "0")


def lowered_for(context: Any) -> str:
    """The platform of a lowering. An exported program may later run on any GPU, so it is not
    given the forms that suit this machine's."""
    module = context.module_context
    if tuple(module.platforms) == ("cpu",):
        return "cpu"
    is_cuda = tuple(module.platforms) == ("cuda",)
    return "gpu" if is_cuda and not module.lowering_parameters.for_export else "accelerator"


def is_final(context: Any) -> bool:
    """Whether what is lowered here runs as it stands: neither partitioned by XLA nor exported."""
    module = context.module_context
    mesh = getattr(module.axis_context, "mesh", None)
    if mesh is None:
        undivided = getattr(module.axis_context, "num_devices", 1) == 1
    else:
        undivided = set(mesh.axis_names) == set(module.axis_context.manual_axes)
    return undivided and not module.lowering_parameters.for_export
