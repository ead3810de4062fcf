"""Parameters in files: the shipped defaults."""

import json
from functools import cache
from importlib import resources

from ecgjax.methods import METHODS, concrete
from ecgjax.params import Params


def default_params(method: str = "auto") -> Params:
    """The method's tunable numbers as shipped: a pytree, with `.method` and `.replace(...)`."""
    name = concrete(method)
    return METHODS[name].params(name, **_shipped()[name])


@cache
def _shipped() -> dict[str, dict[str, float]]:
    return json.loads(resources.files("ecgjax.methods").joinpath("defaults.json").read_text())
