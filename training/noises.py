"""Generators of the noise that is added to training ECGs.

A family is a function that returns `length` new random samples of one type of noise at the sampling
rate `fs`. Most families have an arbitrary scale; `any_noise` mixes families and normalises the
result. "ma", "em" and "bw" are the recorded muscle noise, electrode motion and baseline wander of
the MIT-BIH Noise Stress Test Database (NSTDB).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from training import records, sources
from training.waves import (
    Rng,
    Wave,
    bumps,
    curve,
    filtered,
    log_uniform,
    oscillation,
    pick,
    stretch,
    unit,
)

Family = Callable[[Rng, int, float], Wave]


def _gaussian(rng: Rng, length: int, amplitude: np.ndarray) -> Wave:
    """Return Gaussian noise with this amplitude spectrum, which has a value for each rfft bin."""
    spectrum = rng.standard_normal(2 * amplitude.size, np.float32).view(np.complex64)
    return fft.irfft(spectrum * amplitude.astype(np.float32), length)


def _octaves(length: int, fs: float) -> np.ndarray:
    """Return log2 of each rfft bin's frequency in Hz. The bin at 0 Hz gets the next bin's value."""
    return np.log2(np.maximum(np.arange(length // 2 + 1), 1) * fs / length, dtype=np.float32)


def power_law(rng: Rng, length: int, fs: float, exponent: float | None = None) -> Wave:
    """Return noise whose power falls as 1 / f**exponent. By default the exponent is random."""
    exponent = rng.uniform(-1, 2.2) if exponent is None else exponent
    return _gaussian(rng, length, np.exp2(-exponent / 2 * _octaves(length, fs)))


def shaped(rng: Rng, length: int, fs: float) -> Wave:
    """Return band-limited noise of random centre, width and roll-off, with spectral ripple."""
    octave = _octaves(length, fs)
    centre, half_width = rng.uniform(-0.3, np.log2(fs / 2.5)), rng.uniform(0.05, 1.8)
    left, right = rng.uniform(0.8, 4.5, 2)
    height = -left * np.logaddexp2(0, 3 * (centre - half_width - octave)) / 3
    height -= right * np.logaddexp2(0, 3 * (octave - centre - half_width)) / 3
    height += np.interp(octave, np.arange(-2, 10), rng.normal(0, rng.uniform(0, 0.6), 12))
    return _gaussian(rng, length, np.exp2(height))


def periodic(rng: Rng, length: int, fs: float) -> Wave:
    """Return nearly periodic interference, as from walking, pumps and motors."""
    hertz = log_uniform(rng, *((0.9, 3.5) if rng.random() < 0.6 else (3.5, 25)))
    return oscillation(rng, length, fs, hertz, log_uniform(rng, 0.004, 0.15), rng.integers(1, 7))


def tones(rng: Rng, length: int, fs: float) -> Wave:
    """Return mains interference or another spectral line. Harmonics above Nyquist are aliased."""
    mains = rng.random() < 0.35
    hertz = rng.choice([50, 60]) + rng.normal(0, 0.2) if mains else log_uniform(rng, 9, fs / 2)
    drift = rng.choice([0, 0.02, 0.1, 0.6]) * curve(rng, length, rng.integers(1, 5))
    angle = 2 * np.pi * (np.cumsum(hertz + drift) / fs % 1).astype(np.float32)
    heights = [1, *rng.uniform(0, 0.6, rng.choice([0, 0, 1, 2]))]
    return sum(h * np.sin(k * angle + rng.uniform(0, 7)) for k, h in enumerate(heights, 1))


def impulses(rng: Rng, length: int, fs: float) -> Wave:
    """Return pulses of one shape at random times, like glitches, knocks or electrode pops."""
    count = 1 + rng.poisson(log_uniform(rng, 0.15, 40) * length / fs)
    events = np.zeros(length, np.float32)
    events[rng.integers(length, size=count)] = rng.normal(rng.choice([0, 0, 2]), 1, count)
    s = 2j * np.pi * fft.rfftfreq(length, 1 / fs).astype(np.float32)
    rise, fall = log_uniform(rng, 0.001, 0.08), log_uniform(rng, 0.05, 2)
    response = {
        "spike": lambda: 1 / (1 + s * rise / 30),
        "pop": lambda: 1 / (1 + s * rise) / (1 + s * fall),
        "ringing": lambda: s * rise / (1 + s * rise * rng.uniform(0.3, 2) + (s * rise) ** 2),
        "bump": lambda: np.exp((s * fall / 5) ** 2 / 2),
    }[pick(rng, {"spike": 2, "pop": 4, "ringing": 2, "bump": 1.5})]()
    return fft.irfft(fft.rfft(events) * response, length)


def transients(rng: Rng, length: int, fs: float) -> Wave:
    """Return one or a few large electrode transients, on top of faint noise.

    Each is a step, a plateau, a slow oscillation or a burst of spikes, after a causal or a
    zero-phase high-pass filter.
    """
    margin = round(1.5 * fs)  # so that a transient may begin before the clip, or end after it
    size = fft.next_fast_len(length + 2 * margin, True)
    time, wave = (np.arange(size, dtype=np.float32) - margin) / fs, np.zeros(size, np.float32)
    for _ in range(1 + rng.poisson(length / fs / 12)):
        since = time - rng.uniform(-0.3, length / fs + 0.3)
        rise, fall = log_uniform(rng, 0.002, 0.25), log_uniform(rng, 0.002, 0.6)
        shape = np.clip(since / rise, 0, 1)
        kind = pick(rng, {"step": 3, "plateau": 2, "swing": 3, "crackle": 2.5})
        if kind != "step":
            shape *= np.clip((log_uniform(rng, 0.15, 2.5) + fall - since) / fall, 0, 1)
        if kind == "swing":
            shape *= rng.normal() + unit(motion(rng, size, fs))
        if kind == "crackle":  # an intermittent contact, whose spikes all have one polarity
            rough = unit(power_law(rng, size, fs, rng.uniform(0.3, 2)))
            shape *= np.maximum(rough - rng.uniform(-1, 0.7), 0) ** rng.uniform(1, 2.5)
        wave += rng.choice([-1, 1]) * log_uniform(rng, 0.3, 1) * shape
    # Make both ends equal, since the FFT's circular filtering would see a step between them.
    wave -= np.linspace(0, wave[-1], size, dtype=np.float32)
    s = 1j * fft.rfftfreq(size, 1 / fs).astype(np.float32) / log_uniform(rng, 0.2, 0.9)
    highpass = (
        s / (1 + s) if rng.random() < 0.25 else 1 - 1 / (1 + np.abs(s) ** rng.choice([2, 4, 8]))
    )
    wave = unit(fft.irfft(fft.rfft(wave) * highpass, size)[margin:][:length])
    return wave + log_uniform(rng, 0.003, 0.2) * unit(shaped(rng, length, fs))


def motion(rng: Rng, length: int, fs: float) -> Wave:
    """Return motion-like noise in the band of the P and T waves, the hardest band to denoise."""
    low = log_uniform(rng, 0.4, 3)
    white = rng.standard_normal(length, np.float32)
    return filtered(white, fs, low, low + log_uniform(rng, 1, 12), rng.integers(1, 6))


def muscle(rng: Rng, length: int, fs: float, lowest: float = 5) -> Wave:
    """Return synthetic muscle noise of unit variance, in a broad band from `lowest` Hz or above."""
    low = log_uniform(rng, lowest, min(35, fs / 6))
    white = rng.standard_normal(length, np.float32)
    return unit(filtered(white, fs, low, low + log_uniform(rng, 25, 200), rng.integers(2, 6)))


def gliding(rng: Rng, length: int, fs: float) -> Wave:
    """Return interference whose frequency drifts, as from a motor that changes its speed."""
    hertz, jitter = log_uniform(rng, 5, fs / 4), log_uniform(rng, 0.02, 0.7)
    return oscillation(rng, length, fs, hertz, jitter, rng.integers(1, 4))


def pulses(rng: Rng, length: int, fs: float) -> Wave:
    """Return band-passed square pulses, as from a stimulator, a ventilator or a switch."""
    wave = oscillation(rng, length, fs, log_uniform(rng, 0.3, 40), log_uniform(rng, 0.002, 0.3), 1)
    square = np.float32(wave > wave.max() * np.cos(np.pi * log_uniform(rng, 0.02, 0.5)))
    return filtered(square, fs, log_uniform(rng, 0.05, 10), log_uniform(rng, 10, 300), 2)


def spikes(rng: Rng, length: int, fs: float) -> Wave:
    """Return a regular train of identical spikes, as from an MRI scanner or a stimulator."""
    interval = fs / log_uniform(rng, 1.5, 40)
    places = interval * (np.arange(length / interval) + rng.random())
    width, wave = max(log_uniform(rng, 0.001, 0.012) * fs, 0.4), np.zeros(length, np.float32)
    for lobe in range(rng.integers(1, 4)):
        wave += bumps(length, places + lobe * width * rng.uniform(2, 5), width, rng.normal())
    return wave


def nstdb(rng: Rng, length: int, fs: float, kind: str) -> Wave:
    """Return a random stretch of NSTDB's noise `kind`, varied in speed, direction and polarity."""
    channel = records.recorded_noise(kind)[rng.integers(2)]
    step = 360 / fs * np.exp(rng.normal(0, 0.12))
    noise = stretch(channel, rng.integers(channel.size), length, step)[0]
    return noise[:: rng.choice([1, 1, 1, -1])] * rng.choice([-1, 1])


def residual(rng: Rng, length: int, fs: float) -> Wave:
    """Return recorded noise, joined from noisy clinical leads whose mean beat was subtracted."""
    rows, step = sources.residuals(), 500 / fs * np.exp(rng.normal(0, 0.2))
    chosen = rng.integers(len(rows), size=int(length * step / 3500) + 2)
    joined = np.concatenate([rows[i][:: rng.choice([1, -1])] * rng.choice([1, -1]) for i in chosen])
    return stretch(joined, rng.integers(3000), length, step)[0]


def randomly_filtered(rng: Rng, noise: Wave, fs: float) -> Wave:
    """Apply a mild filter of random gain and phase, so that recorded noise is not memorised."""
    octave, knots = _octaves(noise.size, fs), np.arange(-3, 10)
    gain, turn = (
        np.interp(octave, knots, np.cumsum(rng.normal(0, spread, knots.size)))
        for spread in (0.18, 0.45)
    )
    return fft.irfft(fft.rfft(noise) * np.exp(gain + 1j * turn).astype(np.complex64), noise.size)


def sweep(rng: Rng, length: int, fs: float) -> Wave:
    """Return a sine whose frequency rises or falls exponentially, between 1-6 Hz and 20-55 Hz."""
    hertz = np.geomspace(*rng.permutation([rng.uniform(1, 6), rng.uniform(20, 55)]), length)
    return np.sin(2 * np.pi * np.cumsum(hertz) / fs)


def telegraph(rng: Rng, length: int, fs: float) -> Wave:
    """Return a signal that flips between two levels at random times, as from a loose contact."""
    flips = rng.random(length) < rng.uniform(1, 6) / fs
    flips[length // 2] = True
    return np.cumsum(flips) % 2.0


# The families that the networks are trained on, by name.
FOR_TRAINING: dict[str, Family] = {
    "white": partial(power_law, exponent=0),
    "pink": partial(power_law, exponent=1),
    **{kind: partial(nstdb, kind=kind) for kind in ("ma", "em", "bw")},
    **{f.__name__: f for f in (power_law, shaped, periodic, tones, impulses, residual)},
    **{f.__name__: f for f in (motion, gliding, pulses, muscle, transients)},
}
# The default sampling weights of the families. `BROADER_WEIGHTS` adds three more families.
FAMILY_WEIGHTS = {"white": 6, "pink": 5, "ma": 12, "em": 15, "bw": 4, "power_law": 3}
FAMILY_WEIGHTS |= {"shaped": 24, "periodic": 9, "tones": 5, "impulses": 6, "residual": 11}
BROADER_WEIGHTS = FAMILY_WEIGHTS | {
    "shaped": 19,
    "periodic": 11,
    "impulses": 8,
    "motion": 10,
    "gliding": 4,
    "pulses": 4,
}
# The families that are used only for validation, to test the networks on noise that is new to them.
HELD_OUT: dict[str, Family] = {"sweep": sweep, "telegraph": telegraph}


def any_noise(
    rng: Rng, length: int, fs: float, weights: dict[str, int] = FAMILY_WEIGHTS, varied: bool = False
) -> Wave:
    """Return the sum of one or more random families, with about unit variance where it is not zero.

    `weights` are the families' sampling weights. With `varied`, recorded noise is filtered at
    random and at times mixed with a second stretch, so that a network cannot memorise it.
    """
    one = partial(_nonstationary, rng, length, fs, weights, varied)
    noise = one()
    while rng.random() < 0.27:
        noise += one() * log_uniform(rng, 0.1, 1)
    return noise / max(noise[noise != 0].std(), 0.3) if noise.any() else noise


def _nonstationary(rng: Rng, length: int, fs: float, weights: dict[str, int], varied: bool) -> Wave:
    """Return noise of one random family, at times amplitude-modulated or limited to bursts."""
    family = pick(rng, weights)
    noise, seconds = unit(FOR_TRAINING[family](rng, length, fs)), length / fs
    if varied and family in ("ma", "em", "bw", "residual"):
        noise = unit(randomly_filtered(rng, noise, fs))
        if rng.random() < 0.5:
            noise = unit(
                noise + rng.uniform(0.2, 0.8) * unit(FOR_TRAINING[family](rng, length, fs))
            )
    if rng.random() < (0.6 if family in ("shaped", "periodic", "motion") else 0.12):
        knots = int(seconds * log_uniform(rng, 0.1, 2))
        noise = unit(noise * np.exp(log_uniform(rng, 0.1, 0.9) * curve(rng, length, knots)))
    if rng.random() < 0.17:
        time, gate = np.arange(length, dtype=np.float32) / fs, np.zeros(length, np.float32)
        for _ in range(1 + rng.poisson(seconds / 25)):
            inside = log_uniform(rng, 0.3, 4) - np.abs(time - rng.uniform(0, seconds))
            gate = np.maximum(gate, np.clip(inside / log_uniform(rng, 0.02, 0.6), 0, 1))
        noise *= gate
    return noise
