"""Any pytree of parameters as named numbers that an optimiser may move anywhere.

A number of a `Params` has a range, and goes by its logit. Other floats go as they are. Whole
numbers stay, and so does the network of an adapted default.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ecgjax.filters.params import Params, Range, ranges

Unconstrained = dict[str, Array]  # by their paths in the pytree, such as "hidden.bias"


def tunable_ranges(params: Any) -> dict[str, Range | None]:
    return {name: valid for name, _, valid in _entries(params) if name}


def selected_names(params: Any, only: Sequence[str] | None = None) -> list[str]:
    """A name stands for all that is below it."""
    known = tunable_ranges(params)
    if only is None:
        return [name for name, valid in known.items() if not (valid and valid.held)]
    below = {name: [x for x in known if f"{x}.".startswith(f"{name}.")] for name in only}
    if unknown := [name for name, found in below.items() if not found]:
        owner = params.method if isinstance(params, Params) else "the method"
        raise ValueError(f"{owner} has no {unknown[0]}; it has {', '.join(known)}")
    return [name for found in below.values() for name in found]


def to_unconstrained(params: Any, only: Sequence[str] | None = None) -> Unconstrained:
    names = selected_names(params, only)
    return {
        name: valid.free(x) if valid else jnp.asarray(x)
        for name, x, valid in _entries(params)
        if name in names
    }


def from_unconstrained(start: Any, free: Unconstrained) -> Any:
    """`start`, with these numbers in place of its own."""
    leaves = (
        x if name not in free else valid.bounded(free[name]) if valid else free[name]
        for name, x, valid in _entries(start)
    )
    return jax.tree.unflatten(jax.tree.structure(start), leaves)


def _entries(params: Any) -> Iterator[tuple[str, Any, Range | None]]:
    """Each leaf with its range, and with a name if it may move."""
    for outer, part in jax.tree.leaves_with_path(params, lambda x: isinstance(x, Params)):
        limits = ranges(part) if isinstance(part, Params) else {}
        for inner, leaf in jax.tree.leaves_with_path(part):
            valid = limits.get(_named(*inner))
            moves = valid if limits else _is_float(leaf)
            yield (_named(*outer, *inner) or "value") if moves else "", leaf, valid


def _named(*path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)
