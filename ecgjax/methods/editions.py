"""Noticing that a user's function has been edited, so that it never runs a stale program.

In a notebook the function often stays the same object, while a helper or a constant that it reads
is defined anew. So before each call its code, closures and globals are compared with the last.
"""

import hashlib
import itertools
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

# What is installed is taken not to change.
FOLDERS = *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), Path(__file__).parents[1]
INSTALLED = tuple(f"{folder}{os.sep}" for folder in FOLDERS)

Place = tuple[Any, ...]  # the way from the function to something that it reads

_editions = itertools.count(1)
_edition = jax.make_user_context(0)  # or `lax.scan` would reuse its trace of an edited step


class Watched:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._edition = function, next(_editions)
        self._seen = _read_by(function)
        self._written: set[Place] = set()  # by the function itself, such as a count of its traces

    def edition(self) -> int:
        """A new number whenever anything that the function reads has changed."""
        now = _read_by(self.function)
        if _changed(self._seen, now) - self._written:
            self._edition, self._seen = next(_editions), now
        return self._edition

    def __call__(self, *arguments: Any) -> Any:
        before = _read_by(self.function)
        with _edition(self._edition):
            result = self.function(*arguments)
        self._written |= _changed(before, _read_by(self.function))
        return result


def _changed(before: dict[Place, Any], after: dict[Place, Any]) -> set[Place]:
    return {place for place in before.keys() & after.keys() if before[place] != after[place]}


def _read_by(function: Callable[..., Any]) -> dict[Place, Any]:
    """For all that can be reached from the function, a summary that `==` compares."""
    found: dict[Place, Any] = {}
    walked: dict[Any, Any] = {}

    def walk(place: Place, value: Any, names: frozenset[str]) -> None:
        names = _names(value.__code__) if isinstance(value, FunctionType) else names
        parts = dict(_parts(value, names))
        found[place] = _summary(value), list(parts)
        if parts and (id(value), names) not in walked:
            walked[id(value), names] = value
            for name, part in parts.items():
                walk((*place, name), part, names)

    walk((), function, frozenset())
    return found


def _summary(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError("a method's function closes over a traced value; pass that in its params")
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, hashlib.sha1(np.asarray(value).tobytes()).digest()
    if isinstance(value, int | float | complex | str | bytes | np.generic | set | frozenset):
        return repr(value)
    if isinstance(value, FunctionType) and not _is_installed(value.__code__.co_filename):
        return value.__code__
    is_container = isinstance(value, Mapping | list | tuple | MethodType)
    return type(value) if is_container else _Same(value)


def _parts(value: Any, names: frozenset[str]) -> Iterator[tuple[Any, Any]]:
    """`names` are those in the code that reads this value, and so its attributes that matter."""
    if isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, FunctionType) and not _is_installed(value.__code__.co_filename):
        cells = (cell for cell in value.__closure__ or () if cell != type(cell)())  # some are empty
        yield from enumerate(
            (value.__defaults__, value.__kwdefaults__, *(c.cell_contents for c in cells))
        )
        yield from (
            (name, value.__globals__[name]) for name in sorted(names & value.__globals__.keys())
        )
    elif isinstance(value, ModuleType):
        if not _is_installed(getattr(value, "__file__", None) or INSTALLED[0]):
            yield from ((name, vars(value)[name]) for name in sorted(names & vars(value).keys()))
    elif "__wrapped__" in getattr(value, "__dict__", ()):  # by jax.jit, say
        yield 0, value.__wrapped__
    elif isinstance(value, type):
        if _is_users(value):
            yield from ((k, v) for k, v in vars(value).items() if k[:2] != "__" or k == "__call__")
            yield "bases", value.__bases__
    elif _is_users(type(value)) or isinstance(value, SimpleNamespace):
        yield from {**getattr(value, "__dict__", {}), "class": type(value)}.items()


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_users(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return not _is_installed(file) if file else kind.__module__ not in sys.builtin_module_names


@cache
def _is_installed(file: str) -> bool:
    return file.startswith(INSTALLED)
