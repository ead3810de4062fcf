"""Converting a pytree of parameters to and from named, unconstrained values for an optimiser.

A field of a built-in `Params` has a valid range, and is represented by its logit. Other floats
are used as they are. Integers, and the network of an adapted default, are not tuned.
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
    """Return the paths to tune. A name in `only` selects all the leaves below it."""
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
        name: valid.to_unconstrained(x) if valid else jnp.asarray(x)
        for name, x, valid in _entries(params)
        if name in names
    }


def from_unconstrained(start: Any, values: Unconstrained) -> Any:
    """Return the parameters `start` with `values`, mapped back to their ranges, filled in."""

    def constrained(name: str, valid: Range | None) -> Array:
        return valid.from_unconstrained(values[name]) if valid else values[name]

    leaves = (
        constrained(name, valid) if name in values else x for name, x, valid in _entries(start)
    )
    return jax.tree.unflatten(jax.tree.structure(start), leaves)


def _entries(params: Any) -> Iterator[tuple[str, Any, Range | None]]:
    """Yield each leaf's name, value and range. The name is empty if it cannot be tuned."""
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
