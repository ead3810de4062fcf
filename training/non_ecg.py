"""Synthetic channels without an ECG, from which `quality` learns to recognise such channels.

Files often store them beside the ECG, so a file reader may take one for a lead.
"""

import numpy as np

from training import noises
from training.waves import Rng, Wave, filtered, log_uniform, oscillation, pick, unit

# The sampling weights of the noises in `noises.FOR_TRAINING`. Those most like an ECG have the most
# weight, along with white noise, which is what an unconnected channel records.
NOISE_WEIGHTS = {"pulses": 4, "residual": 3, "motion": 2, "periodic": 2, "gliding": 1, "em": 2}
NOISE_WEIGHTS |= {"white": 3, "power_law": 1, "shaped": 1, "impulses": 1, "tones": 1}


def counter(rng: Rng, length: int, fs: float) -> Wave:
    """Return a count of samples or packets, or a timer, that wraps around."""
    period = 2 ** rng.integers(4, 12) if rng.random() < 0.5 else fs * log_uniform(rng, 0.2, 12)
    ticks = np.arange(length) + rng.integers(int(period))
    if rng.random() < 0.2:  # packets are lost
        ticks += np.cumsum(rng.random(length) < log_uniform(rng, 1e-3, 0.1))
    # The samples for which each count is held, as within one packet.
    held = rng.choice([1, 1, 1, 2, 5, 16]) if period > 100 else 1
    return np.float32(ticks // held * held % period)


def sawtooth(rng: Rng, length: int, fs: float) -> Wave:
    """Return a repeating ramp with a fast fall, as from a function generator or a capacitor."""
    pace = 1 + rng.choice([0, 0.02, 0.1]) * oscillation(rng, length, fs, 0.2, 0.5, 2)
    phase = (np.cumsum(pace) * log_uniform(rng, 0.3, 5) / fs + rng.random()) % 1
    ramp = np.interp(phase, [0, 1 - log_uniform(rng, 1e-4, 0.05), 1], [0, 1, 0])
    return unit(ramp ** rng.choice([1, 1, log_uniform(rng, 0.4, 2.5)]))


def marker(rng: Rng, length: int, fs: float) -> Wave:
    """Return an event or state channel, which jumps between integer levels."""
    lengths = fs * log_uniform(rng, 0.3, 4) * np.exp(rng.choice([0, 0.4]) * rng.normal(size=200))
    levels = rng.integers(rng.choice([2, 4, 50]), size=201)
    return np.float32(levels[np.searchsorted(np.cumsum(lengths), np.arange(length))])


def breathing(rng: Rng, length: int, fs: float) -> Wave:
    """Return a respiration signal, of 0.1 to 0.8 Hz."""
    return oscillation(rng, length, fs, log_uniform(rng, 0.1, 0.8), 0.2, rng.integers(1, 4))


SIGNALS = {f.__name__: f for f in (counter, sawtooth, marker, breathing, noises.spikes)}
# The sampling weights of plain noise and of each generator in `SIGNALS`.
KIND_WEIGHTS = {"noise": 11, "counter": 5, "sawtooth": 3, "marker": 1, "breathing": 1, "spikes": 1}


def channel(rng: Rng, length: int, fs: float) -> Wave:
    """Return a random channel: noise alone, or one of `SIGNALS`, perhaps filtered and noisy."""
    if (kind := pick(rng, KIND_WEIGHTS)) == "noise":
        return noises.any_noise(rng, length, fs, NOISE_WEIGHTS)
    made = unit(SIGNALS[kind](rng, length, fs)) * rng.choice([-1, 1])
    if rng.random() < 0.25:  # an amplifier's band-pass filter
        made = filtered(made, fs, log_uniform(rng, 0.02, 0.5), log_uniform(rng, 30, 200), 2)
    if rng.random() < 0.6:
        family = {"white": 3, "pink": 1, "tones": 1}
        made = made + log_uniform(rng, 0.002, 0.2) * noises.any_noise(rng, length, fs, family)
    return made
