"""A layer's settings as the text that its operators take, and the JAX calls that use them.

The layer's tensors reach the operators as one vector, called `numbers` here. For a built-in method,
each element is a shift of the logit of one parameter's initial value. For a user's method, the
elements are the unconstrained parameters themselves.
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

# Users' methods, by the random key that stands for them in the text, which cannot hold a function.
# Entries are never removed, because a backward pass may run after its layer has been deleted.
_own_methods: dict[str, Method] = {}


class Settings(NamedTuple):
    """The arguments that a layer was made with.

    Attributes:
        fs: The sampling rate in Hz.
        start: The method, with its initial parameters.
        options: The options of `ecgjax.denoise`.
    """

    fs: float
    start: Method
    options: Any

    def text(self) -> str:
        """Serialise the settings as JSON.

        Exported programs store this text, so later releases must be able to read it.
        """
        options, params = dict(self.options), self.start.params
        if options.get("peaks") is not None:
            options["peaks"] = arguments.as_peaks(options["peaks"])
        content = {"fs": self.fs, "method": self.start.name, "options": options}
        if is_built_in(self.start):
            content |= params_as_json(params)
        else:
            content["own"] = key = uuid.uuid4().hex
            _own_methods[key] = self.start
        return json.dumps(content, default=lambda x: np.asarray(x).tolist())

    @staticmethod
    @lru_cache(64)
    def of(text: str) -> "Settings":
        """Parse the result of `text`."""
        content = json.loads(text)
        start = _own_methods[content["own"]] if "own" in content else method_from_json(content)
        return Settings(content["fs"], start, content["options"])

    def params(self, numbers: Float[np.ndarray, " count"]) -> Any:
        """Return the method's parameters for these values of the layer's tensors."""
        if not is_built_in(self.start):
            return jax.tree.map(np.asarray, _params_from(self.start, numbers))
        start = self.start.params
        return with_floats(_params_from(self.start, numbers)) if numbers.any() else start

    def denoise(self, signals: Array, params: Any, extra: int = 0) -> Array:
        """Denoise signals that have `extra` batch axes before those that the options refer to."""
        axes = {name: self.options.get(name) for name in ("axis", "lead_axis")}
        moved = {name: at + extra for name, at in axes.items() if at is not None and at >= 0}
        return denoising.denoise(
            signals, self.fs, self.start, params=params, **self.options | moved
        )


def params_as_json(params: Params) -> dict[str, Any]:
    """Return a dictionary of the "method", its "start" parameters and any adapted "weights"."""
    content = param_files.as_json(params)
    return {"start": content.pop("params")} | content


def method_from_json(content: dict[str, Any]) -> Method:
    """Return the built-in method, with its parameters, that `params_as_json` describes."""
    params = param_files.from_json(content["method"], content["start"], content.get("weights"))
    return Method.named(params.method).with_params(with_floats(params))


@jax.jit
def _params_from(start: Method, numbers: Float[Array, " count"]) -> Any:
    """Compute the method's parameters from the vector of the layer's tensors, differentiably."""
    if is_built_in(start):
        return _shifted(start.params, numbers)
    like = unconstrained.to_unconstrained(start.params)
    parts = jnp.split(numbers, np.cumsum([x.size for x in like.values()], dtype=int))
    pairs = zip(like.items(), parts, strict=False)
    return unconstrained.from_unconstrained(
        start.params, {name: x.reshape(was.shape) for (name, was), x in pairs}
    )


def _shifted(start: Params, shifts: Float[Array, " count"]) -> Params:
    """Shift the logit of each trainable parameter. A shift of zero gives the initial value."""

    def number(name: str, shift: Array) -> Array:
        valid, value = ranges(start)[name], getattr(start, name)
        logit = valid.to_unconstrained(value)
        moved = value + (valid.from_unconstrained(logit + shift) - valid.from_unconstrained(logit))
        # Clip the value but not its gradient, so that a parameter that starts at a bound of its
        # range can move away from it.
        return jax.lax.stop_gradient(jnp.clip(moved, valid.low, valid.high)) + (
            moved - jax.lax.stop_gradient(moved)
        )

    pairs = zip(unconstrained.selected_names(start), shifts, strict=True)
    return start.replace(**{name: number(name, shift) for name, shift in pairs})


def pull_back(
    text: str, wanted: tuple[bool, ...], signals: Array, numbers: Any, d_output: Array
) -> tuple[Array, Array]:
    """Return the gradients of the signals and of `numbers`, given the gradient of the output.

    Leading axes of `numbers` are batch axes, and each element along them gets its own gradient. The
    forward pass is recomputed here, so no intermediates are stored between the two passes.
    """
    fs, start, options = Settings.of(text)
    grid = jobs.layout_of(signals.shape[numbers.ndim - 1 :], fs, options)[1]
    algorithm = own.with_fingerprint(algorithm_of(start), start.params, grid)
    return _gradient_program(text, wanted, algorithm, signals.shape)(signals, numbers, d_output)


@lru_cache(16)
def _gradient_program(text: str, wanted: tuple[bool, ...], *_kind: Any) -> Any:
    """Return the jitted backward pass. `_kind` is only part of the cache key."""
    return jax.jit(partial(_gradients, Settings.of(text), wanted))


def _gradients(
    settings: Settings, wanted: tuple[bool, ...], signals: Array, numbers: Array, d_output: Array
) -> tuple[Array, Array]:
    def output(*both: Array) -> Array:
        signals, numbers = (
            x if w else jax.lax.stop_gradient(x) for x, w in zip(both, wanted, strict=True)
        )
        return settings.denoise(signals, _params_from(settings.start, numbers))

    for _ in range(numbers.ndim - 1):
        output = jax.vmap(output)
    value, pull = jax.vjp(output, arguments.as_signals(signals), numbers)
    return pull(d_output.astype(value.dtype))
