"""The small networks that weigh beat evidence and set gains, and their shipped weights."""

from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np

from ecgjax.execution.arrays import resident
from ecgjax.execution.packing import Packed, pack

Networks = dict[str, dict[str, Any]]  # by network and layer


@cache
def shipped(name: str) -> Networks:
    """The weights in NAME.npz. manifest.json says where they came from."""
    return read(resources.files(__name__) / f"{name}.npz")


def weights(*names: str) -> dict[str, Networks]:
    """The same, as arguments for a program."""
    return {name: resident(shipped, name) for name in names}


def packed(name: str) -> Packed:
    """The same as one argument, for a program so short that each argument's cost shows."""
    return resident(_packed, name)


def _packed(name: str) -> Packed:
    return pack(shipped(name))


def read(path: Traversable) -> Networks:
    networks: Networks = {}
    with path.open("rb") as file:
        for key, value in np.load(file).items():
            network, layer = key.split("/")
            networks.setdefault(network, {})[layer] = value.astype(np.float32)
    return networks
