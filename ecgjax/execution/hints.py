"""Optional hints for the CPU compiler. Without the CPU shortcuts they have no effect."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from ecgjax.execution.platforms import has_shortcuts, on_cpu

P = ParamSpec("P")
T = TypeVar("T")


def with_cpu_shortcut(plain: Callable[P, T]) -> Callable[P, T]:
    """Replace `plain` with the function of the same name in `execution.cpu`, where that applies.

    It applies on a CPU when `has_shortcuts()` is true. Both functions give the same results.
    """

    @wraps(plain)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        shortcuts = import_module("ecgjax.execution.cpu") if on_cpu() and has_shortcuts() else None
        return getattr(shortcuts, plain.__name__, plain)(*args, **kwargs)

    return dispatch


@with_cpu_shortcut
def compiler_options() -> dict[str, Any]:
    """Return the XLA options for the programs that ecgjax compiles itself."""
    return {}


@with_cpu_shortcut
def in_memory(arrays: T) -> T:
    """Return the same values, with a hint to compute them once and not again in each consumer."""
    return arrays


@with_cpu_shortcut
def unfused(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)`, with a hint not to fuse its arithmetic with data movement."""
    return function(*arguments)
