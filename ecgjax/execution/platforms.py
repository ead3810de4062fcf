"""Which kind of device a program is being traced for."""

from contextlib import AbstractContextManager

import jax

# JAX keeps a trace for each value of this, so one process can serve both kinds.
_chosen = jax.make_user_context(None)


def chosen() -> str | None:
    return _chosen.value


def tracing_for(platform: str | None) -> AbstractContextManager:
    """Take this platform's forms of loops and operations, wherever they will then run."""
    return _chosen(platform)


def current() -> str:
    """The platform that was chosen, or else that of JAX's default device."""
    default = jax.default_device.value
    name = chosen() or getattr(default, "platform", default) or jax.default_backend()
    return "cpu" if name == "cpu" else "gpu"  # every accelerator takes the same forms


def on_cpu() -> bool:
    return current() == "cpu"
