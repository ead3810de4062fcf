"""Starting weights for ecgjax.learned.unet, and the loop that trains them."""

import time
from pathlib import Path

import jax
import numpy as np
import optax

from ecgjax import learned
from ecgjax.learned.unet import POOL


def new_layer(rng, name: str, inputs: int, outputs: int, gain: float = 1.0) -> dict:
    kernel = rng.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
    return {name: kernel.astype(np.float32), f"{name}.bias": np.zeros(outputs, np.float32)}


def new_unet(rng, inputs: int, outputs: int, stem_taps: int, levels: list[tuple]) -> dict:
    """Each level is (width, taps, layers on the way down, layers on the way up)."""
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


def train(name: str, networks: dict, batches, steps: int, rate: float) -> dict:
    """Minimise, and write ecgjax/learned/NAME.npz. `batches` yields (loss function, batch)."""
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(rate / 20, rate, 40),
            optax.linear_schedule(rate, rate / 100, steps - 40),
        ],
        [40],
    )
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(2.0),
        optax.contrib.muon(schedule, weight_decay=0.02, consistent_rms=0.2),
    )
    gradient = jax.jit(lambda loss, *args: jax.value_and_grad(loss)(*args), static_argnums=0)

    @jax.jit
    def descend(networks, state, slope):
        updates, state = optimiser.update(slope, state, networks)
        return optax.apply_updates(networks, updates), state

    state, losses, start = optimiser.init(networks), [], time.time()
    for step, (loss, batch) in zip(range(1, steps + 1), batches, strict=False):
        value, slope = gradient(loss, networks, batch)
        networks, state = descend(networks, state, slope)
        losses.append(value)
        if step % 200 == 0 or step == steps:
            print(f"{step} {np.mean(losses[-200:]):.4f} {time.time() - start:.0f} s", flush=True)
            save(name, networks)
    return networks


def save(name: str, networks: dict) -> None:
    flat = {
        f"{network}/{key}": np.asarray(value, np.float16)
        for network, weights in networks.items()
        for key, value in weights.items()
    }
    partial = Path(learned.__file__).with_name(f"{name}.partial.npz")
    np.savez_compressed(partial, **flat)
    partial.replace(partial.with_name(f"{name}.npz"))
