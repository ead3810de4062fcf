"""What a layer was made with, as the text that its operators take, and the JAX calls it means.

The optimiser's numbers reach the operators as one vector. For a built-in method they are shifts
from the start of each logit; for a user's, they are the free numbers themselves.
"""

import json
import uuid
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api import arguments, jobs
from ecgjax.api.calls import denoising
from ecgjax.api.tuning import unconstrained
from ecgjax.filters.params import Params, ranges, with_floats
from ecgjax.io import params as param_files
from ecgjax.methods import own
from ecgjax.methods.method import Method, algorithm_of, is_built_in

# Text cannot hold a function. These are never dropped, since a backward pass may outlive its layer.
_own_methods: dict[str, Method] = {}


class Settings(NamedTuple):
    fs: float
    start: Method
    options: Any

    def text(self) -> str:
        """Exported programs hold this, so later releases must read it."""
        options, params = dict(self.options), self.start.params
        if options.get("peaks") is not None:
            options["peaks"] = arguments.as_peaks(options["peaks"])
        content = {"fs": self.fs, "method": self.start.name, "options": options}
        if is_built_in(self.start):
            content |= described(params)
        else:
            content["own"] = key = uuid.uuid4().hex
            _own_methods[key] = self.start
        return json.dumps(content, default=lambda x: np.asarray(x).tolist())

    @staticmethod
    @lru_cache(64)
    def of(text: str) -> "Settings":
        content = json.loads(text)
        start = _own_methods[content["own"]] if "own" in content else built_in(content)
        return Settings(content["fs"], start, content["options"])

    def params(self, numbers: Float[np.ndarray, " count"]) -> Any:
        if not is_built_in(self.start):
            return jax.tree.map(np.asarray, _moved(self.start, numbers))
        start = self.start.params
        return with_floats(_moved(self.start, numbers)) if numbers.any() else start

    def denoise(self, signals: Array, params: Any, extra: int = 0) -> Array:
        """`extra` axes of a batch stand before those that the options count."""
        axes = {name: self.options.get(name) for name in ("axis", "lead_axis")}
        moved = {name: at + extra for name, at in axes.items() if at is not None and at >= 0}
        return denoising.denoise(
            signals, self.fs, self.start, params=params, **self.options | moved
        )


def described(params: Params) -> dict[str, Any]:
    """The "method", the numbers to "start" from, and the "weights" of an adapted default."""
    content = param_files.as_json(params)
    return {"start": content.pop("params")} | content


def built_in(content: dict[str, Any]) -> Method:
    params = param_files.from_json(content["method"], content["start"], content.get("weights"))
    return Method.named(params.method).with_params(with_floats(params))


@jax.jit
def _moved(start: Method, numbers: Float[Array, " count"]) -> Any:
    if is_built_in(start):
        return _shifted(start.params, numbers)
    like = unconstrained.to_unconstrained(start.params)
    parts = jnp.split(numbers, np.cumsum([x.size for x in like.values()], dtype=int))
    pairs = zip(like.items(), parts, strict=False)
    return unconstrained.from_unconstrained(
        start.params, {name: x.reshape(was.shape) for (name, was), x in pairs}
    )


def _shifted(start: Params, shifts: Float[Array, " count"]) -> Params:
    def number(name: str, shift: Array) -> Array:
        valid, value = ranges(start)[name], getattr(start, name)
        logit = valid.free(value)
        moved = value + (valid.bounded(logit + shift) - valid.bounded(logit))
        # Clipped in its value alone: a number that starts at an end must be able to leave it.
        return jax.lax.stop_gradient(jnp.clip(moved, valid.low, valid.high)) + (
            moved - jax.lax.stop_gradient(moved)
        )

    pairs = zip(unconstrained.selected_names(start), shifts, strict=True)
    return start.replace(**{name: number(name, shift) for name, shift in pairs})


def pull_back(
    text: str, wanted: tuple[bool, ...], signals: Array, numbers: Any, d_output: Array
) -> tuple[Array, Array]:
    """The gradients of the signals and the numbers, for each of the numbers' leading axes apart.

    The forward pass runs again here, so that none of it is held between the two.
    """
    fs, start, options = Settings.of(text)
    grid = jobs.layout_of(signals.shape[numbers.ndim - 1 :], fs, options)[1]
    algorithm = own.with_fingerprint(algorithm_of(start), start.params, grid)
    return _program(text, wanted, algorithm, signals.shape)(signals, numbers, d_output)


@lru_cache(16)
def _program(text: str, wanted: tuple[bool, ...], *_kind: Any) -> Any:
    return jax.jit(partial(_pulled_back, Settings.of(text), wanted))


def _pulled_back(
    settings: Settings, wanted: tuple[bool, ...], signals: Array, numbers: Array, d_output: Array
) -> tuple[Array, Array]:
    def output(*both: Array) -> Array:
        signals, numbers = (
            x if w else jax.lax.stop_gradient(x) for x, w in zip(both, wanted, strict=True)
        )
        return settings.denoise(signals, _moved(settings.start, numbers))

    for _ in range(numbers.ndim - 1):
        output = jax.vmap(output)
    value, pull = jax.vjp(output, arguments.as_signals(signals), numbers)
    return pull(d_output.astype(value.dtype))
