"""Parameters in files: the shipped defaults, and those that users save."""

import json
import os
from pathlib import Path
from typing import Any

from ecgjax.filters.params import Params, check_ranges, ranges
from ecgjax.io.atomic import staged
from ecgjax.methods import METHODS
from ecgjax.methods.method import Method

FORMAT, VERSION = "ecgjax-params", 1


def default_params(method: str | Method = "auto") -> Any:
    """The method's tunable numbers as shipped: a pytree, with `.method` and `.replace(...)`."""
    return (method if isinstance(method, Method) else Method.named(method)).params


def save_params(params: Params, path: str | os.PathLike[str]) -> None:
    """Write JSON that holds at any sampling rate. docs/tuning.md describes the format."""
    if not isinstance(params, Params):
        raise TypeError(
            "save_params takes the params first, such as tune(...).params, and only those of a "
            "built-in method; save a pytree of your own with numpy.savez or Orbax"
        )
    check_ranges(params)
    numbers = {name: float(getattr(params, name)) for name in ranges(params)}
    content = {"format": FORMAT, "version": VERSION, "method": params.method, "params": numbers}
    with staged(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")


def load_params(path: str | os.PathLike[str]) -> Params:
    """Read what `save_params` or `ecgjax tune` wrote. A number left out has its default."""
    try:
        content = json.loads(Path(path).read_bytes())
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(f'it lacks "format": "{FORMAT}"')
        if content.get("version") != VERSION:
            found = content.get("version")
            raise ValueError(f"its version is {found}, and this ecgjax reads {VERSION}; upgrade")
        if content.get("method") not in METHODS or not isinstance(content.get("params"), dict):
            raise ValueError(f'it needs "params", and a "method" among {", ".join(METHODS)}')
        params = default_params(content["method"]).replace(**content["params"])
        check_ranges(params)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} holds no usable parameters: {error}") from error
    return params
