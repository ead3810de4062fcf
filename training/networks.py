"""Random initial weights for `ecgjax.learned.unet`."""

import numpy as np

from ecgjax.learned.unet import POOL


def new_layer(
    rng: np.random.Generator, name: str, inputs: int, outputs: int, gain: float = 1.0
) -> dict:
    """Return a layer's random kernel, of standard deviation gain / √inputs, and its zero bias."""
    kernel = rng.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
    return {name: kernel.astype(np.float32), f"{name}.bias": np.zeros(outputs, np.float32)}


def new_unet(
    rng: np.random.Generator, inputs: int, outputs: int, stem_taps: int, levels: list[tuple]
) -> dict:
    """Return random weights for a U-Net whose first convolution has `stem_taps` taps.

    `levels` runs from the finest time resolution to the coarsest. Each level is (channels,
    convolution taps, residual layers on the way down, residual layers on the way up).
    """
    weights = new_layer(rng, "stem", stem_taps * inputs, levels[0][0])
    weights |= new_layer(rng, "head", levels[0][0], outputs, 0.1)
    weights |= new_layer(rng, "whole", levels[-1][0], levels[-1][0], 0.3)
    for depth, (width, taps, before, after) in enumerate(levels):
        for stage, count in (("before", before), ("after", after)):
            for index in range(count):
                weights |= new_layer(rng, f"{stage}{depth}.{index}", taps * width, width, 0.5)
        if depth + 1 < len(levels):
            below = levels[depth + 1][0]
            weights |= new_layer(rng, f"down{depth}", POOL * width, below)
            weights |= new_layer(rng, f"up{depth}", below, POOL * width, 0.5)
    return weights
