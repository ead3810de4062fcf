"""The module, its parameters and its state."""

from typing import Any, Unpack

import jax
import numpy as np
import torch
from jaxtyping import Float

from ecgjax.api import arguments
from ecgjax.api.stored import default_params
from ecgjax.execution import forks
from ecgjax.filters.params import Params, check_ranges, ranges
from ecgjax.torch import operators
from ecgjax.torch.settings import Settings, movable

STATE_VERSION = 2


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
        start = default_params(method) if params is None else params
        arguments.check_params(start, method)
        arguments.check_options(fs, start.method, options)
        self.fs, self.options, self._names = float(fs), options, movable(start)
        self._start_from(start)
        # Under one name either way, so that a trained layer's state loads into a frozen one.
        for name in self._names:
            if trainable:
                self.register_parameter(name, torch.nn.Parameter(torch.zeros(())))
            else:
                self.register_buffer(name, torch.zeros(()))

    def _start_from(self, start: Params) -> None:
        self._start = jax.tree.map(float, start)
        self._settings = Settings(self.fs, self._start, self.options).text()

    @property
    def params(self) -> Params:
        """The current parameters, for `save_params` and `denoise`."""
        forks.check()
        return Settings.of(self._settings).params(self._shifts().tolist())

    def _shifts(self) -> Float[torch.Tensor, " numbers"]:
        return torch.stack([getattr(self, name) for name in self._names])

    def forward(self, signals: Float[torch.Tensor, "..."]) -> Float[torch.Tensor, "..."]:
        if not isinstance(signals, torch.Tensor):
            raise TypeError(f"Denoise takes a tensor, not {type(signals).__name__}")
        return operators.Denoising.apply(signals, self._shifts(), self._settings, 0)

    def get_extra_state(self) -> Float[torch.Tensor, " n"]:
        """The version, the length and letters of the method's name, and the numbers to shift.

        It is no buffer, since `half()` would round the smallest numbers to zero.
        """
        name, numbers = self._start.method, jax.tree.leaves(self._start)
        content = [STATE_VERSION, len(name), *name.encode(), *numbers]
        return torch.from_numpy(np.array(content, float))

    def set_extra_state(self, state: torch.Tensor | dict[str, Any]) -> None:
        if isinstance(state, dict):  # version 1
            method, numbers = state["method"], state["start"]
        else:
            version, length, *rest = state.tolist()
            if round(version) != STATE_VERSION:
                raise ValueError(f"this state is of version {version:g}; upgrade ecgjax")
            method = bytes(map(round, rest[: round(length)])).decode()
            names = ranges(default_params(method))
            numbers = dict(zip(names, rest[round(length) :], strict=True))
        if method != self._start.method:
            raise ValueError(f"this state is of {method}, not of {self._start.method}")
        check_ranges(start := self._start.replace(**numbers))
        self._start_from(start)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_from(self._start)  # a layer pickled with a state of version 1 has no settings

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, method={self._start.method!r}"
