"""Saving and loading the parameters of a built-in method."""

import json
import os
from base64 import b64decode, b64encode
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ecgjax.filters.params import Params, check_ranges, ranges
from ecgjax.io.atomic import staged
from ecgjax.learned import gains
from ecgjax.learned.unet import unet
from ecgjax.methods import METHODS
from ecgjax.methods.method import Method

FORMAT = "ecgjax-params"


def save_params(params: Params, path: str | os.PathLike[str]) -> None:
    """Save the parameters of a built-in method as JSON.

    The file holds at any sampling rate, and every later release reads it.

    Args:
        params: Parameters from `default_params`, `tune` or `adapt`.
        path: The file to write. An existing one is replaced.

    Examples:
        >>> import ecgjax
        >>> ecgjax.save_params(ecgjax.default_params("lms"), "lms.json")
    """
    if not isinstance(params, Params):
        raise TypeError(
            "save_params takes the params first, such as tune(...).params, and only those of a "
            "built-in method; save a pytree of your own with numpy.savez or Orbax"
        )
    write(params, path, overwrite=True)


def write(params: Params, path: str | os.PathLike[str], overwrite: bool) -> None:
    check_ranges(params)
    content = as_json(params)
    content = {"format": FORMAT, "version": 2 if "weights" in content else 1} | content
    with staged(path, overwrite) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")


def load_params(path: str | os.PathLike[str]) -> Params:
    """Load parameters that `save_params` or the command line wrote.

    Args:
        path: The JSON file. A parameter that it leaves out gets its default.

    Returns:
        The parameters, for the argument `params` of `denoise` and the others.

    Raises:
        ValueError: If the file is not such a file, or a value is out of its range.

    Examples:
        >>> import ecgjax
        >>> ecgjax.save_params(ecgjax.default_params("lms").replace(mu=0.05), "lms.json")
        >>> ecgjax.load_params("lms.json").mu
        0.05
    """
    try:
        content = json.loads(Path(path).read_bytes())
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(f'it lacks "format": "{FORMAT}"')
        if (version := content.get("version")) not in (1, 2):
            raise ValueError(f"its version is {version}, and this ecgjax reads 1 and 2; upgrade")
        if (version == 2) != (content.get("weights") is not None):
            raise ValueError('a file has "weights" if its version is 2, and only then')
        if content.get("method") not in METHODS or not isinstance(content.get("params"), dict):
            raise ValueError(f'it needs "params", and a "method" among {", ".join(METHODS)}')
        return from_json(content["method"], content["params"], content.get("weights"))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} holds no usable parameters: {error}") from error


def as_json(params: Params) -> dict[str, Any]:
    numbers = {name: float(getattr(params, name)) for name in ranges(params)}
    content: dict[str, Any] = {"method": params.method, "params": numbers}
    if isinstance(params, gains.ParamsWithWeights):
        content["weights"] = {
            name: {
                "shape": np.shape(x),
                "float32": b64encode(np.asarray(x, "<f4").tobytes()).decode(),
            }
            for name, x in params.weights.items()
        }
    return content


def from_json(method: str, numbers: dict[str, float], weights: Any = None) -> Params:
    check_ranges(params := Method.named(method).params.replace(**numbers))
    if weights is None:
        return params
    if not isinstance(params, gains.Params):
        raise ValueError(f"{method} has no weights")
    return gains.ParamsWithWeights(**vars(params), weights=_network(weights))


def _network(layers: Any) -> dict[str, np.ndarray]:
    try:
        network = {
            name: np.frombuffer(b64decode(x["float32"], validate=True), "<f4").reshape(x["shape"])
            for name, x in layers.items()
        }
        outputs = jax.eval_shape(unet, network, np.zeros((64, gains.INPUTS), np.float32))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"its weights are damaged ({type(error).__name__}: {error})") from error
    if outputs.shape != (64, gains.OUTPUTS) or not all(
        np.isfinite(x).all() for x in network.values()
    ):
        raise ValueError("its weights are not those of a network for the default's gains")
    return network
