"""The small networks that weigh beat evidence and set gains, and their shipped weights."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ecgjax.execution.arrays import resident

Networks = dict[str, dict[str, Any]]  # by network and layer


@cache
def shipped(name: str) -> Networks:
    """The weights in NAME.npz. `python -m training` makes them."""
    networks: Networks = {}
    with resources.files(__name__).joinpath(f"{name}.npz").open("rb") as file:
        for key, value in np.load(file).items():
            network, layer = key.split("/")
            networks.setdefault(network, {})[layer] = value.astype(np.float32)
    return networks


def weights(*names: str) -> dict[str, Networks]:
    """Shipped weights, as arguments for a program."""
    return {name: resident(shipped, name) for name in names}
