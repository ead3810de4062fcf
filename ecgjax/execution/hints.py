"""Places where a CPU's compiler can be helped. On the plain path they change nothing."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from ecgjax.execution.platforms import has_shortcuts, on_cpu

P = ParamSpec("P")
T = TypeVar("T")


def with_cpu_shortcut(plain: Callable[P, T]) -> Callable[P, T]:
    """`plain`, or the function of that name in `execution.cpu`, which gives the same results."""

    @wraps(plain)
    def either(*args: P.args, **kwargs: P.kwargs) -> T:
        shortcuts = import_module("ecgjax.execution.cpu") if on_cpu() and has_shortcuts() else None
        return getattr(shortcuts, plain.__name__, plain)(*args, **kwargs)

    return either


@with_cpu_shortcut
def compiler_options() -> dict[str, Any]:
    return {}


@with_cpu_shortcut
def in_memory(arrays: T) -> T:
    """The same values, to be computed once, and not again by each reader."""
    return arrays


@with_cpu_shortcut
def unfused(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)
