"""The small neural networks of the package, and the loading of their shipped weights."""

from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np

from ecgjax.execution.arrays import load_to_device
from ecgjax.execution.packing import Packed, pack

Networks = dict[str, dict[str, Any]]  # by network and layer


@cache
def shipped(name: str) -> Networks:
    """Load the weights in NAME.npz. manifest.json records how they were trained."""
    return read(resources.files(__name__) / f"{name}.npz")


def weights(*names: str) -> dict[str, Networks]:
    """Return the shipped weights with these names, ready to pass to a compiled program."""
    return {name: load_to_device(shipped, name) for name in names}


def packed(name: str) -> Packed:
    """Return shipped weights as one argument, for programs where per-argument cost matters."""
    return load_to_device(_packed, name)


def _packed(name: str) -> Packed:
    return pack(shipped(name))


def read(path: Traversable) -> Networks:
    """Read weights from an .npz file whose keys are "network/layer"."""
    networks: Networks = {}
    with path.open("rb") as file:
        for key, value in np.load(file).items():
            network, layer = key.split("/")
            networks.setdefault(network, {})[layer] = value.astype(np.float32)
    return networks
