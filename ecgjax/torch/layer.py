"""The module, its parameters and its state."""

import json
from typing import Any, Unpack

import jax
import numpy as np
import torch
from jaxtyping import Float, UInt8

from ecgjax.api import arguments
from ecgjax.api.calls.denoising import default_params
from ecgjax.api.tuning import unconstrained
from ecgjax.execution import forks
from ecgjax.execution.tensors import on_device_of, to_numbers
from ecgjax.filters.params import Params, ranges, with_floats
from ecgjax.methods.method import Method, is_built_in
from ecgjax.torch import operators
from ecgjax.torch.settings import Settings, built_in, described

STATE_VERSION = 3


class Denoise(torch.nn.Module):
    """`ecgjax.denoise`, with gradients to its input and, if `trainable`, to its parameters.

    Of a built-in method, an optimiser moves a shift of each number's logit, so no number leaves its
    range. Of a user's `Method` it moves the arrays themselves.
    """

    def __init__(
        self,
        fs: float,
        method: str | Method = "auto",
        params: Any = None,
        trainable: bool = False,
        **options: Unpack[arguments.Options],
    ) -> None:
        super().__init__()
        forks.check()
        start = arguments.resolve(method, params)
        arguments.check_options(fs, start, options)
        self.fs, self.options = float(fs), options
        if is_built_in(start):  # as it was given, and not rounded to float32
            given = default_params(method) if params is None else params
            self._start_from(start.with_params(with_floats(given)))
            held = {name: torch.zeros(1) for name in unconstrained.selected_names(given)}
        else:
            self._start_from(jax.tree.map(np.asarray, start))
            with on_device_of(torch.from_numpy(np.empty(0))):
                arrays = {
                    name: np.asarray(x)
                    for name, x in unconstrained.to_unconstrained(start.params).items()
                }
            held = {
                self._attribute(name): torch.tensor(np.atleast_1d(x)) for name, x in arrays.items()
            }
            if len(held) < len(arrays):
                raise ValueError(f"two of {[*arrays]} would have one name in PyTorch; rename one")
        # Under one name either way, so that a trained layer's state loads into a frozen one.
        # None is a scalar, which `fully_shard` refuses.
        self._names = [*held]
        for name, tensor in held.items():
            if trainable:
                self.register_parameter(name, torch.nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    def _attribute(self, path: str) -> str:
        name = path.replace(".", "_")
        return f"{name}_" if hasattr(self, name) or hasattr(type(self), name) else name

    def _start_from(self, start: Method) -> None:
        self._start, self._is_own = start, not is_built_in(start)
        self._settings = Settings(self.fs, start, self.options).text()

    @property
    def params(self) -> Any:
        """The current parameters, for `save_params` and `denoise`."""
        forks.check()
        tensors = (getattr(self, name) for name in self._names)
        numbers = _joined([x.full_tensor() if hasattr(x, "full_tensor") else x for x in tensors])
        with on_device_of(numbers):
            return Settings.of(self._settings).params(to_numbers(numbers))

    def forward(self, signals: Float[torch.Tensor, "..."]) -> Float[torch.Tensor, "..."]:
        if not isinstance(signals, torch.Tensor):
            raise TypeError(f"Denoise takes a tensor, not {type(signals).__name__}")
        if self._is_own and torch.compiler.is_exporting():
            raise RuntimeError(
                "torch.export cannot take a Method of your own: an exported program holds no "
                "Python function, so it could not be run anywhere else. Pickle the layer instead"
            )
        numbers = _joined([getattr(self, name) for name in self._names])
        return operators.Denoising.apply(signals, numbers, self._settings, 0)

    def get_extra_state(self) -> UInt8[torch.Tensor, " n"]:
        """The version, and then JSON with the method's name and the numbers to shift from.

        As bytes, since `half()` would round the smallest numbers to zero, and some devices have
        no float64.
        """
        own = {"method": self._start.name, "start": {}}
        content = json.dumps(own if self._is_own else described(self._start.params)).encode()
        return torch.from_numpy(np.frombuffer(bytearray([STATE_VERSION]) + content, np.uint8))

    def set_extra_state(self, state: torch.Tensor | dict[str, Any]) -> None:
        content = state if isinstance(state, dict) else _decoded(state)  # version 1 is the former
        if content["method"] != self._start.name or bool(content["start"]) == self._is_own:
            raise ValueError(f"this state is of {content['method']}, not of {self._start.name}")
        if not self._is_own:
            self._start_from(built_in(content))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for key in (prefix + name for name in self._names):  # scalars, up to version 2
            if key in state and state[key].ndim == 0 < getattr(self, key[len(prefix) :]).ndim:
                state[key] = state[key].reshape(1)
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        start = self._start
        if isinstance(start, Params):  # as it was pickled up to version 2
            start = Method.named(start.method).with_params(start)
        self._start_from(start)

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, method={self._start.name!r}"


def _joined(tensors: list[torch.Tensor]) -> Float[torch.Tensor, " count"]:
    return torch.cat([x.reshape(-1) for x in tensors]) if tensors else torch.zeros(0)


def _decoded(state: torch.Tensor) -> dict[str, Any]:
    version, *rest = state.tolist()
    if version == STATE_VERSION:
        return json.loads(bytes(map(round, rest)))
    if version != 2:
        raise ValueError(f"this state is of version {version:g}; upgrade ecgjax")
    length, *rest = rest  # of the method's name, whose letters the numbers follow
    method = bytes(map(round, rest[: round(length)])).decode()
    names = ranges(default_params(method))
    return {"method": method, "start": dict(zip(names, rest[round(length) :], strict=True))}
