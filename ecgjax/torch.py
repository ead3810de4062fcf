"""ecgjax as a layer in PyTorch."""

from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.api import arguments, functions
from ecgjax.api.stored import default_params
from ecgjax.execution import forks
from ecgjax.execution.tensors import from_tensor, to_tensor
from ecgjax.filters.params import Params, ranges

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("ecgjax.torch needs PyTorch: pip install torch") from error

__all__ = ["Denoise"]

Shifts = dict[str, Array]


class Denoise(torch.nn.Module):
    """`ecgjax.denoise`, with gradients to its input and, if `trainable`, to its parameters.

    What an optimiser moves is a shift of each number's logit, so no number leaves its range.
    """

    def __init__(
        self,
        fs: float,
        method: str = "auto",
        params: Params | None = None,
        trainable: bool = False,
        **options: Unpack[arguments.Options],
    ) -> None:
        super().__init__()
        forks.check()
        arguments.check_keywords(options)
        tempo = arguments.tempo_of(options.get("heart_rate", arguments.HUMAN_HEART_RATE))
        self.fs, self.options = arguments.check_rate(fs, tempo), options
        start = default_params(method) if params is None else params
        arguments.check_params(start, method)
        self._start = jax.tree.map(float, start)
        self._names = [name for name, valid in ranges(start).items() if not valid.held]
        # Under one name either way, so that a trained layer's state loads into a frozen one.
        for name in self._names:
            if trainable:
                self.register_parameter(name, torch.nn.Parameter(torch.zeros(())))
            else:
                self.register_buffer(name, torch.zeros(()))

    @property
    def params(self) -> Params:
        """The current parameters, for `save_params` and `denoise`."""
        forks.check()
        shifts = {name: getattr(self, name).item() for name in self._names}
        if not any(shifts.values()):
            return self._start
        return jax.tree.map(float, _shifted(self._start, shifts))

    def forward(self, signals: Float[torch.Tensor, "..."]) -> Float[torch.Tensor, "..."]:
        forks.check()
        if not isinstance(signals, torch.Tensor):
            raise TypeError(f"Denoise takes a tensor, not {type(signals).__name__}")
        return _Denoising.apply(self, signals, *(getattr(self, name) for name in self._names))

    def get_extra_state(self) -> dict[str, Any]:
        numbers = {name: getattr(self._start, name) for name in ranges(self._start)}
        return {"method": self._start.method, "start": numbers}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["method"] != self._start.method:
            raise ValueError(f"this state is of {state['method']}, not of {self._start.method}")
        self._start = self._start.replace(**state["start"])

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, method={self._start.method!r}"


class _Denoising(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layer: Denoise, signals: torch.Tensor, *shifts: torch.Tensor) -> Any:
        context.save_for_backward(signals, *shifts)
        context.layer, context.start = layer, layer._start
        output = functions.denoise(
            from_tensor(signals), layer.fs, params=layer.params, **layer.options
        )
        return to_tensor(output, like=signals)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, d_output: torch.Tensor) -> Any:
        forks.check()
        layer, (signals, *shifts) = context.layer, context.saved_tensors
        options = dict(layer.options)
        peaks = options.pop("peaks", None)
        if "heart_rate" in options:
            options["heart_rate"] = tuple(map(float, options["heart_rate"]))
        wanted = context.needs_input_grad[1], any(context.needs_input_grad[2:])
        at = from_tensor(signals), dict(zip(layer._names, map(from_tensor, shifts), strict=True))
        d_signals, d_shifts = _pull_back(
            (layer.fs, tuple(options.items()), wanted),
            context.start,
            None if peaks is None else jnp.asarray(peaks),
            at,
            from_tensor(d_output),
        )
        by_name = zip(layer._names, shifts, strict=True)
        return (
            None,
            to_tensor(d_signals, like=signals) if wanted[0] else None,
            *(to_tensor(d_shifts[name], like=x) if wanted[1] else None for name, x in by_name),
        )


@jax.jit
def _shifted(start: Params, shifts: Shifts) -> Params:
    def number(name: str) -> Array:
        valid, value = ranges(start)[name], getattr(start, name)
        free = valid.free(value)
        moved = value + (valid.bounded(free + shifts[name]) - valid.bounded(free))
        # Clipped in its value alone: a number that starts at an end must be able to leave it.
        return jax.lax.stop_gradient(jnp.clip(moved, valid.low, valid.high)) + (
            moved - jax.lax.stop_gradient(moved)
        )

    return start.replace(**{name: number(name) for name in shifts})


@partial(jax.jit, static_argnums=0)
def _pull_back(
    static: Any, start: Params, peaks: Any, at: tuple[Array, Shifts], d_output: Array
) -> Any:
    """The forward pass runs again here, so that none of it is held between the two."""
    fs, options, wanted = static

    def output(*both: Any) -> Array:
        signals, shifts = (
            x if w else jax.lax.stop_gradient(x) for x, w in zip(both, wanted, strict=True)
        )
        return functions.denoise(
            signals, fs, params=_shifted(start, shifts), peaks=peaks, **dict(options)
        )

    value, pull = jax.vjp(output, arguments.as_signals(at[0]), at[1])
    return pull(d_output.astype(value.dtype))
