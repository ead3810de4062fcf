"""Which kind of device a program is being traced for, and whether it takes a CPU's shortcuts."""

import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

import jax

# `execution.cpu` leans on JAX's internals, so it is used only where its tests have passed.
TESTED_JAX = ("0.10.2", "0.12.1", "0.12.2")

P = ParamSpec("P")
T = TypeVar("T")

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


def has_shortcuts() -> bool:
    return jax.__version__ in TESTED_JAX and os.environ.get("ECGJAX_PLAIN", "") in ("", "0")


def settings() -> Hashable:
    """What decides a program, besides its function and its arguments."""
    return current(), has_shortcuts(), jax.enable_x64.value, jax.default_device.value


def with_cpu_shortcut(plain: Callable[P, T]) -> Callable[P, T]:
    """`plain`, or the function of that name in `execution.cpu`, which gives the same results."""

    @wraps(plain)
    def either(*args: P.args, **kwargs: P.kwargs) -> T:
        shortcuts = import_module("ecgjax.execution.cpu") if on_cpu() and has_shortcuts() else None
        return getattr(shortcuts, plain.__name__, plain)(*args, **kwargs)

    return either
