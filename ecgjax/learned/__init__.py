"""The small networks that weigh beat evidence and set gains, and their shipped weights."""

from functools import cache
from importlib import resources

import numpy as np


@cache
def shipped(name: str) -> dict[str, dict[str, np.ndarray]]:
    """The weights in NAME.npz, by network and layer. `python -m training` writes them."""
    networks: dict[str, dict[str, np.ndarray]] = {}
    with resources.files(__name__).joinpath(f"{name}.npz").open("rb") as file:
        for key, value in np.load(file).items():
            network, layer = key.split("/")
            networks.setdefault(network, {})[layer] = value.astype(np.float32)
    return networks
