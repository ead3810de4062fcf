"""Splitting a list of arguments by a Boolean flag for each, and joining it again."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

Flags = tuple[bool, ...]


def unflagged(values: Sequence[T], flags: Flags) -> list[T]:
    """Return the values whose flag is False, which `itertools.compress` leaves out."""
    return [value for value, flag in zip(values, flags, strict=True) if not flag]


def merged(flags: Flags, chosen: Iterable[Any], rest: Iterable[Any]) -> list[Any]:
    """Build one list that takes from `chosen` where the flag is True, and otherwise from `rest`."""
    sources = iter(rest), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def bind_unflagged(
    function: Callable[..., T], flags: Flags, rest: Sequence[Any]
) -> Callable[..., T]:
    """Fix the unflagged arguments to `rest`, and return a function of the flagged ones."""
    return lambda *chosen: function(*merged(flags, chosen, rest))
