"""Places where a CPU's compiler can be helped. On the plain path they change nothing."""

from collections.abc import Callable
from typing import Any

from ecgjax.execution.platforms import with_cpu_shortcut


@with_cpu_shortcut
def compiler_options() -> dict[str, Any]:
    return {}


@with_cpu_shortcut
def in_memory(arrays: Any) -> Any:
    """The same values, to be worked out once, and not again by each reader."""
    return arrays


@with_cpu_shortcut
def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@with_cpu_shortcut
def with_quick_scans(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
