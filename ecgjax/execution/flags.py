"""Splitting a list of arguments by a Boolean flag for each, and joining it again."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

Flags = tuple[bool, ...]


def others(values: Sequence[T], flags: Flags) -> list[T]:
    """Those that `itertools.compress` leaves out."""
    return [value for value, flag in zip(values, flags, strict=True) if not flag]


def merged(flags: Flags, chosen: Iterable[Any], rest: Iterable[Any]) -> list[Any]:
    sources = iter(rest), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def of_some(function: Callable[..., T], flags: Flags, rest: Sequence[Any]) -> Callable[..., T]:
    """As a function of the flagged arguments alone."""
    return lambda *chosen: function(*merged(flags, chosen, rest))
