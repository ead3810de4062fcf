"""What a layer was made with, as the text that its operators take, and the JAX calls it means."""

import json
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api import arguments, functions
from ecgjax.api.stored import default_params
from ecgjax.filters.params import Params, ranges


def movable(params: Params) -> list[str]:
    return [name for name, valid in ranges(params).items() if not valid.held]


class Settings(NamedTuple):
    fs: float
    start: Params
    options: Any

    def text(self) -> str:
        """Exported programs hold this, so later releases must read it."""
        options = dict(self.options)
        if options.get("peaks") is not None:
            options["peaks"] = arguments.as_peaks(options["peaks"])
        numbers = {name: getattr(self.start, name) for name in ranges(self.start)}
        content = {"fs": self.fs, "method": self.start.method, "start": numbers, "options": options}
        return json.dumps(content, default=lambda x: np.asarray(x).tolist())

    @staticmethod
    @lru_cache(64)
    def of(text: str) -> "Settings":
        content = json.loads(text)
        start = default_params(content["method"]).replace(**content["start"])
        return Settings(content["fs"], start, content["options"])

    def params(self, shifts: Sequence[float]) -> Params:
        if not any(shifts):
            return self.start
        return jax.tree.map(float, _shifted(self.start, np.array(shifts)))

    def denoise(self, signals: Array, params: Params, extra: int = 0) -> Array:
        """`extra` axes of a batch stand before those that the options count."""
        axes = {name: self.options.get(name) for name in ("axis", "lead_axis")}
        moved = {name: at + extra for name, at in axes.items() if at is not None and at >= 0}
        return functions.denoise(signals, self.fs, params=params, **self.options | moved)


@jax.jit
def _shifted(start: Params, shifts: Float[Array, " numbers"]) -> Params:
    def number(name: str, shift: Array) -> Array:
        valid, value = ranges(start)[name], getattr(start, name)
        free = valid.free(value)
        moved = value + (valid.bounded(free + shift) - valid.bounded(free))
        # Clipped in its value alone: a number that starts at an end must be able to leave it.
        return jax.lax.stop_gradient(jnp.clip(moved, valid.low, valid.high)) + (
            moved - jax.lax.stop_gradient(moved)
        )

    pairs = zip(movable(start), shifts, strict=True)
    return start.replace(**{name: number(name, shift) for name, shift in pairs})


@partial(jax.jit, static_argnums=(0, 1))
def pull_back(
    text: str, wanted: tuple[bool, bool], signals: Array, shifts: Array, d_output: Array
) -> tuple[Array, Array]:
    """The gradients of the signals and the shifts, for each of the shifts' leading axes apart.

    The forward pass runs again here, so that none of it is held between the two.
    """
    settings = Settings.of(text)

    def output(*both: Array) -> Array:
        signals, shifts = (
            x if w else jax.lax.stop_gradient(x) for x, w in zip(both, wanted, strict=True)
        )
        return settings.denoise(signals, _shifted(settings.start, shifts))

    for _ in range(shifts.ndim - 1):
        output = jax.vmap(output)
    value, pull = jax.vjp(output, arguments.as_signals(signals), shifts)
    return pull(d_output.astype(value.dtype))
