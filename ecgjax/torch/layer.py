"""The `Denoise` module, with its parameters and its saved state."""

from __future__ import annotations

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
from ecgjax.execution.tensors import on_device_of, to_host_array
from ecgjax.filters.params import Params, ranges, with_floats
from ecgjax.methods.method import Method, is_built_in
from ecgjax.torch import operators
from ecgjax.torch.settings import Settings, method_from_json, params_as_json

# The version of the format that `get_extra_state` writes.
STATE_VERSION = 3


class Denoise(torch.nn.Module):
    """A PyTorch layer that applies `ecgjax.denoise`.

    First-order gradients reach the layer's input and, if `trainable` is set, the method's
    parameters. The arithmetic runs in JAX, in float32 unless JAX's x64 mode is on.

    For a built-in method, the layer holds a tensor of shape (1,) for each parameter that
    `ecgjax.tune` adjusts by default. The tensor starts at zero. It is a shift of the logit of the
    parameter's position in its valid range, so an optimiser cannot move the parameter out of that
    range. For your own `ecgjax.Method`, the layer holds the floating-point arrays of its parameters
    directly, named by their paths in the pytree.

    Args:
        fs: The sampling rate in Hz.
        method: The name of a built-in method, or an `ecgjax.Method`.
        params: The parameters to start from; by default `ecgjax.default_params(method)`. If
            `method` is "auto", the parameters of a built-in method also select that method.
        trainable: Whether the layer's tensors are parameters, which an optimiser updates. Otherwise
            they are buffers with the same names, so the `state_dict` of a trained layer loads into
            a frozen one.
        **options: The options of `ecgjax.denoise`, such as `axis` and `lead_axis`.

    Attributes:
        fs: The sampling rate in Hz.
        options: The options that the layer was made with, as a dictionary.

    Raises:
        TypeError: If an option is unknown, or `params` is of the wrong type.
        ValueError: If `fs`, `method`, `params` or an option has an invalid value, or if two
            parameters of your own method would get the same name in PyTorch.
        RuntimeError: If this process was forked after JAX had run.

    Examples:
        >>> import numpy as np
        >>> import torch
        >>> from ecgjax import evaluation
        >>> from ecgjax.torch import Denoise
        >>> fs = 128
        >>> signals = evaluation.synthetic_ecg(0, fs, 30, count=4).signal
        >>> layer = Denoise(fs, "eks", trainable=True)
        >>> layer(torch.from_numpy(np.array(signals))).shape
        torch.Size([4, 3840])
        >>> layer.params.method
        'eks'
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
        if is_built_in(start):  # keep the values as they were given, not rounded to float32
            given = default_params(method) if params is None else params
            self._start_from(start.with_params(with_floats(given)))
            initial = {name: torch.zeros(1) for name in unconstrained.selected_names(given)}
        else:
            self._start_from(jax.tree.map(np.asarray, start))
            with on_device_of(torch.from_numpy(np.empty(0))):
                arrays = {
                    name: np.asarray(x)
                    for name, x in unconstrained.to_unconstrained(start.params).items()
                }
            initial = {
                self._attribute(name): torch.tensor(np.atleast_1d(x)) for name, x in arrays.items()
            }
            if len(initial) < len(arrays):
                raise ValueError(f"two of {[*arrays]} would have one name in PyTorch; rename one")
        # Parameters and buffers have the same names, so that a trained layer's state loads into a
        # frozen one. No tensor is a scalar, because `fully_shard` refuses scalars.
        self._names = [*initial]
        for name, tensor in initial.items():
            if trainable:
                self.register_parameter(name, torch.nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    def _attribute(self, path: str) -> str:
        """Return an attribute name for a parameter's path that hides no existing attribute."""
        name = path.replace(".", "_")
        return f"{name}_" if hasattr(self, name) or hasattr(type(self), name) else name

    def _start_from(self, start: Method) -> None:
        """Set the method and its initial parameters, and rebuild the operators' settings."""
        self._start, self._is_own = start, not is_built_in(start)
        self._settings = Settings(self.fs, start, self.options).text()

    @property
    def params(self) -> Any:
        """The method's current parameters, for `ecgjax.save_params` and `ecgjax.denoise`.

        They include what training has changed. Under `fully_shard`, reading them is a collective
        operation, so every rank must read them together.
        """
        forks.check()
        tensors = (getattr(self, name) for name in self._names)
        gathered = [x.full_tensor() if hasattr(x, "full_tensor") else x for x in tensors]
        numbers = _concatenated(gathered)
        with on_device_of(numbers):
            return Settings.of(self._settings).params(to_host_array(numbers))

    def forward(self, signals: Float[torch.Tensor, "..."]) -> Float[torch.Tensor, "..."]:
        """Remove the noise and the baseline wander from the signals.

        Args:
            signals: A tensor of ECG signals, in any unit. Time is the last axis unless the option
                `axis` says otherwise. All other axes are independent signals, except `lead_axis`.
                NaN marks a missing sample.

        Returns:
            The denoised signals, with the input's shape and unit, on the input's device. A
            floating-point input keeps its dtype, and any other gives JAX's default floating-point
            type. An empty batch gives an empty batch.

        Raises:
            TypeError: If `signals` is not a tensor.
            RuntimeError: If `torch.export` is exporting a layer that holds your own method, or if
                this process was forked after JAX had run.
        """
        if not isinstance(signals, torch.Tensor):
            raise TypeError(f"Denoise takes a tensor, not {type(signals).__name__}")
        if self._is_own and torch.compiler.is_exporting():
            raise RuntimeError(
                "torch.export cannot take a Method of your own: an exported program holds no "
                "Python function, so it could not be run anywhere else. Pickle the layer instead"
            )
        numbers = _concatenated([getattr(self, name) for name in self._names])
        return operators.Denoising.apply(signals, numbers, self._settings, 0)

    def get_extra_state(self) -> UInt8[torch.Tensor, " n"]:
        """Return the `_extra_state` entry of the layer's `state_dict`.

        The entry is stored as bytes because `half()` would round the smallest floats to zero, and
        some devices have no float64.

        Returns:
            A uint8 vector. Its first byte is the version of the format. The rest is JSON with the
            method's name and, for a built-in method, the initial parameters that the shifts apply
            to.
        """
        own = {"method": self._start.name, "start": {}}
        content = json.dumps(own if self._is_own else params_as_json(self._start.params)).encode()
        return torch.from_numpy(np.frombuffer(bytearray([STATE_VERSION]) + content, np.uint8))

    def set_extra_state(self, state: torch.Tensor | dict[str, Any]) -> None:
        """Restore the initial parameters from a saved state. `load_state_dict` calls this.

        Args:
            state: The result of `get_extra_state`. The older formats are accepted too: a dictionary
                (version 1) or a float64 vector (version 2).

        Raises:
            ValueError: If the state belongs to another method, or has an unknown version.
        """
        # A state of version 1 is a dictionary.
        content = state if isinstance(state, dict) else _decoded(state)
        if content["method"] != self._start.name or bool(content["start"]) == self._is_own:
            raise ValueError(f"this state is of {content['method']}, not of {self._start.name}")
        if not self._is_own:
            self._start_from(method_from_json(content))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        # Up to version 2, the shifts were saved as scalars.
        for key in (prefix + name for name in self._names):
            if key in state and state[key].ndim == 0 < getattr(self, key[len(prefix) :]).ndim:
                state[key] = state[key].reshape(1)
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        start = self._start
        if isinstance(start, Params):  # up to version 2, a pickle held only the parameters
            start = Method.named(start.method).with_params(start)
        self._start_from(start)

    def extra_repr(self) -> str:
        """Describe the layer for `repr`.

        Returns:
            The sampling rate and the method's name, as text.
        """
        return f"fs={self.fs:g}, method={self._start.name!r}"


def _concatenated(tensors: list[torch.Tensor]) -> Float[torch.Tensor, " count"]:
    return torch.cat([x.reshape(-1) for x in tensors]) if tensors else torch.zeros(0)


def _decoded(state: torch.Tensor) -> dict[str, Any]:
    """Decode an `_extra_state` tensor of version 2 or 3."""
    version, *rest = state.tolist()
    if version == STATE_VERSION:
        return json.loads(bytes(map(round, rest)))
    if version != 2:
        raise ValueError(f"this state is of version {version:g}; upgrade ecgjax")
    # Version 2 holds the length of the method's name, its characters, and then the parameters.
    length, *rest = rest
    method = bytes(map(round, rest[: round(length)])).decode()
    names = ranges(default_params(method))
    return {"method": method, "start": dict(zip(names, rest[round(length) :], strict=True))}
