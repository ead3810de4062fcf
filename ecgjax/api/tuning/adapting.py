"""`adapt`: fine-tuning the default's network to the noise of one device.

Each example, or clip, is a piece of clean ECG plus noise. Most clips also get a small wave, such as
a lone P wave, which the network must not learn to erase (see `small_waves`).
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, jobs
from ecgjax.api.calls import denoising
from ecgjax.api.tuning import small_waves
from ecgjax.api.tuning.small_waves import KINDS
from ecgjax.conditioning.grid import Grid, lowpass
from ecgjax.execution.arrays import is_traced, to_numpy
from ecgjax.execution.callers import library_settings
from ecgjax.execution.compiling import compiled, stage
from ecgjax.execution.hints import unfused
from ecgjax.execution.tiles import tiled
from ecgjax.learned import gains, shipped
from ecgjax.learned.unet import Weights
from ecgjax.methods.status import Status
from ecgjax.pipeline import observing, single_leads
from ecgjax.pipeline.single_leads import SplitLead, decibels

SECONDS, MIN_SECONDS = 10, 2  # the length of a clip, and of the shortest accepted signal
HELD_OUT = 0.2  # the share of the clean ECG and of the noise that is kept for validation
CLIPS, VALIDATION_CLIPS, BATCH = 2400, 320, 24
# The ranges of SNR in dB for normal and for faint noise, and the share of clips with faint noise.
SNRS, FAINT_SNRS, FAINT = (-3, 15), (15, 45), 0.15
RECOLOURING = 2.5  # dB; the standard deviation of a random gain on every second octave of a noise
LEARNING_RATE = 1.5e-3
# The penalty in dB for losing a whole small wave. With much less, such waves are erased.
WAVE_PENALTY = 14.0
# `adapt` warns unless the adapted network beats the shipped one by `MIN_GAIN` dB. It also warns if
# the share that is kept of a kind of small wave falls by more than `MAX_LOST`.
MIN_GAIN, MAX_LOST = 0.2, 0.1

Rows = Float[np.ndarray, "rows n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Score:
    """The performance on the clean ECG and the noise that `adapt` held out.

    Attributes:
        gain: The mean SNR improvement in dB.
        kept: For each kind of small wave that `adapt` adds to the ECG, such as lone P waves, the
            median share of its amplitude that the denoiser keeps.
    """

    gain: float
    kept: dict[str, float]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adapted:
    """The result of `adapt`.

    Attributes:
        params: The adapted network, for the argument `params` of `denoise`, `analyze`, `apply`,
            `tune`, `Stream` and the PyTorch layer, and for `save_params`.
        before: The `Score` of the shipped network.
        after: The `Score` of the adapted network.
    """

    params: gains.ParamsWithWeights
    before: Score
    after: Score


class Clips(NamedTuple):
    """Examples whose ECG has a standard deviation of one. `clean` includes the small wave."""

    clean: Rows
    wave: Rows
    noise: Rows


def adapt(
    clean: Float[ArrayLike, "*rows n"],
    noise: Float[ArrayLike, "*rows m"],
    fs: float,
    *,
    steps: int = 600,
    seed: int = 0,
) -> Adapted:
    """Fine-tune the default's network to the noise of one device.

    The noise is added to the clean ECG, mostly at an SNR of -3 to 15 dB. The last fifth of the ECG
    and of the noise is held out, to score the network before and after. There is a warning if the
    adapted network is hardly better on that part, or erases more of the small waves.

    Args:
        clean: Low-noise ECGs from any source and in any unit, with time on the last axis. Give
            a few hundred leads with the rhythms that you expect. Baseline wander is removed.
        noise: Recordings of the device's noise without an ECG, some minutes in all, at any level.
        fs: The sampling rate of both, in Hz.
        steps: The number of the optimiser's steps.
        seed: The seed for making and drawing the examples.

    Returns:
        `Adapted`, with `.params`, `.before` and `.after`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 10, count=20).signal
        >>> noise = ecgjax.evaluation.noise(1, "mains", clean.shape, 128)
        >>> ecgjax.adapt(clean, noise, 128, steps=20).params.method
        'bank'
    """
    return adapt_rows([*_as_rows(clean)], [*_as_rows(noise)], fs, steps, seed, lambda _: None)


@library_settings()
def adapt_rows(
    clean: list[np.ndarray],
    noise: list[np.ndarray],
    fs: float,
    steps: int,
    seed: int,
    advance: Callable[[float], None],
) -> Adapted:
    """Like `adapt`, for lists of signals of unequal length.

    `advance` is called with increments of progress, which sum to 1.
    """
    fs, rng = arguments.check_rate(fs), np.random.default_rng(seed)
    if steps < 1:
        raise ValueError("steps must be at least 1")
    ecgs = _without_wander(_pieces("clean", clean, fs), fs)
    job = jobs.prepare(ecgs, fs, "bank", {})
    found = to_numpy(job.run(observing.observe))
    has_beats = found.status[:, 0] == Status.OK
    ecgs, peaks = ecgs[has_beats], found.beats.peak[has_beats]
    noises = _pieces("noise", noise, fs)
    n, m = _training_count("clean ECG with beats", ecgs), _training_count("noise", noises)
    fitted = _clips(rng, ecgs[:n], peaks[:n], noises[:m], fs, CLIPS, varied=True)
    scored = _clips(rng, ecgs[n:], peaks[n:], noises[m:], fs, VALIDATION_CLIPS, varied=False)
    advance(0.1)
    weights = _train(rng, fitted, fs, steps, lambda share: advance(0.8 * share))
    params = gains.ParamsWithWeights(**vars(gains.NEUTRAL), weights=weights)
    before, after = (_score(scored, fs, x) for x in (None, params))
    advance(0.1)
    _warn_unless_better(before, after)
    return Adapted(params, before, after)


def _as_rows(signals: ArrayLike) -> Rows:
    if is_traced(signals):
        raise TypeError("adapt runs its own loop, and cannot be traced")
    signals = to_numpy(arguments.as_numbers(signals))
    return signals.reshape(math.prod(signals.shape[:-1]), signals.shape[-1])


def _pieces(name: str, rows: list[np.ndarray], fs: float) -> Rows:
    """Cut the signals into pieces of `SECONDS`, and drop pieces that have a gap or are flat."""
    length, pieces = round(SECONDS * fs), []
    for row in rows:
        if len(row) < MIN_SECONDS * fs:
            raise ValueError(
                f"{name} has a row of {len(row)} samples, which is under {MIN_SECONDS} s; "
                "time must be the last axis"
            )
        row = np.pad(row, (0, max(length - len(row), 0)), "reflect")
        pieces += [*row[: len(row) // length * length].reshape(-1, length)]
    spread = map(np.float64, pieces[:: 1 + len(pieces) // (2 * CLIPS)])  # at most 2 * CLIPS pieces
    whole = [x - x.mean() for x in spread if np.isfinite(x).all() and np.ptp(x)]
    return np.reshape(whole, (-1, length))


def _without_wander(pieces: Rows, fs: float) -> Rows:
    if not len(pieces):
        raise ValueError("clean has no ten seconds without a gap that are not flat")
    mirrored = np.hstack([pieces, pieces[:, ::-1]])
    response = 1 - lowpass(np.fft.rfftfreq(mirrored.shape[1], 1 / fs), 0.5, 2)
    return np.fft.irfft(np.fft.rfft(mirrored) * response)[:, : pieces.shape[1]]


def _training_count(name: str, pieces: Rows) -> int:
    """Return how many of the pieces are trained on.

    The last pieces are held out, and not random ones, so that few recordings are in both sets.
    """
    if (count := len(pieces)) < 2:
        raise ValueError(
            f"adapt needs two pieces of {name}, of {SECONDS} s and without a gap, and has {count}"
        )
    return count - max(round(HELD_OUT * count), 1)


def _clips(
    rng: np.random.Generator,
    ecgs: Rows,
    peaks: np.ndarray,
    noises: Rows,
    fs: float,
    count: int,
    varied: bool,
) -> Clips:
    """Make `count` clips, each from a random piece of ECG and random noise.

    With `varied`, the noise is augmented: its spectrum is changed and it may be reversed, and some
    clips get two noises at once or almost none.
    """

    def excerpt() -> Float[np.ndarray, " n"]:
        noise = _excerpt(rng, noises)
        return _recoloured(rng, noise[:: rng.choice([-1, 1])]) if varied else noise

    def clip(number: int) -> tuple[np.ndarray, ...]:
        which, kind = rng.integers(len(ecgs)), number % (len(KINDS) + 1)
        ecg = ecgs[which] / ecgs[which].std() * rng.choice([-1, 1])
        (wave,) = small_waves.random_waves(rng, kind, ecg[None], peaks[which], fs)
        noise = excerpt()
        if varied and rng.random() < 0.5:
            noise += rng.random() * excerpt()
        snr = rng.uniform(*(FAINT_SNRS if varied and rng.random() < FAINT else SNRS))
        return ecg + wave, wave, noise / (noise.std() + 1e-30) * 10 ** (-snr / 20)

    return Clips(*np.stack([*map(clip, range(count))], 1, dtype=np.float32))


def _excerpt(rng: np.random.Generator, noises: Rows) -> Float[np.ndarray, " n"]:
    """Cut a clip's noise from two joined pieces, and resample it slightly to limit overfitting."""
    from scipy.interpolate import CubicSpline  # slow to import

    first, second = rng.choice(noises, 2)
    joined, length = np.r_[first, second - second[0] + first[-1]], len(first)
    times = np.arange(length) * rng.uniform(0.8, 1.2) + rng.uniform(0, 0.75 * length)
    noise = CubicSpline(np.arange(len(joined)), joined)(times)
    return (noise - noise.mean()) / (noise.std() + 1e-30) * rng.choice([-1, 1])


def _recoloured(rng: np.random.Generator, noise: Float[np.ndarray, " n"]) -> np.ndarray:
    """Change the spectrum at random, as another wearer or another day might."""
    spectrum = np.fft.rfft(np.r_[noise, noise[::-1]])
    octaves = np.log2(1 + np.arange(spectrum.size))
    knots = np.arange(0, octaves[-1] + 2, 2)
    gain = 10 ** (np.interp(octaves, knots, rng.normal(0, RECOLOURING, knots.size)) / 20)
    noise = np.fft.irfft(gain * spectrum)[: noise.size]
    return noise / (noise.std() + 1e-30)


def _train(
    rng: np.random.Generator, clips: Clips, fs: float, steps: int, advance: Callable[[float], None]
) -> Weights:
    """Return the weights of the network that sets the default's gains, fine-tuned on the clips.

    The network's inputs do not depend on those weights, so they are computed once.
    """
    job = jobs.prepare(clips.clean + clips.noise, fs, "bank", {})
    clean, wave = (
        np.nan_to_num(job.layout.to_rows(arguments.as_signals(x))[:, 0]) for x in clips[:2]
    )
    grid = job.plan.grid
    weights: Weights = shipped("bank")["gains"]
    rows: Any = to_numpy(job.run(single_leads.prepare)), clean, wave
    rows += (to_numpy(tiled(_shares, job.plan.load)(*rows, weights=weights, grid=grid)),)
    state = _optimiser(steps).init(weights)
    for _ in range(steps):
        chosen = rng.choice(len(clean), BATCH)
        batch = jax.tree.map(lambda x, chosen=chosen: x[chosen], rows)
        weights, state = _step(*batch, weights=weights, state=state, grid=grid, steps=steps)
        advance(1 / steps)
    return to_numpy(weights)


def _optimiser(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(
        LEARNING_RATE / 10, LEARNING_RATE, steps // 20, steps + 1, LEARNING_RATE / 20
    )
    muon = optax.contrib.muon(rate, consistent_rms=0.2)  # as in the network's training
    return optax.chain(optax.zero_nans(), optax.clip_by_global_norm(2.0), muon)


@stage
def _shares(
    lead: SplitLead,
    clean: Float[Array, " n"],
    wave: Float[Array, " n"],
    *,
    weights: Weights,
    grid: Grid,
) -> Float[Array, ""]:
    return small_waves.share(wave, lead.errors(weights, clean, grid).centred)


@compiled
def _step(
    leads: SplitLead,
    clean: Float[Array, "clips n"],
    waves: Float[Array, "clips n"],
    before: Float[Array, " clips"],
    *,
    weights: Weights,
    state: optax.OptState,
    grid: Grid,
    steps: int,
) -> tuple[Weights, optax.OptState]:
    def loss(weights: Weights, lead: SplitLead, clean: Array, wave: Array, before: Array) -> Array:
        errors = lead.errors(weights, clean, grid)
        penalty = WAVE_PENALTY * small_waves.lost(small_waves.share(wave, errors.centred), before)
        return decibels(jnp.mean(errors.centred**2)) + errors.band + penalty

    each = jax.vmap(partial(unfused, loss), (None, 0, 0, 0, 0))
    gradient = jax.grad(lambda x: each(x, leads, clean, waves, before).mean())(weights)
    updates, state = _optimiser(steps).update(gradient, state, weights)
    return optax.apply_updates(weights, updates), state


def _score(clips: Clips, fs: float, params: Any) -> Score:
    """Return the `Score`, from denoising each clip with and without its small wave."""
    noisy, plain = clips.clean + clips.noise, clips.clean - clips.wave
    job = jobs.prepare(np.stack([noisy, noisy - clips.wave]), fs, "bank", {})
    marked, output = to_numpy(
        denoising.denoise_job(job, arguments.resolve("bank", params).params)[0]
    )
    gain = 10 * np.log10(clips.noise.var(-1).clip(1e-12) / (output - plain).var(-1))
    shares = np.asarray(small_waves.share(clips.wave, marked - output)).reshape(-1, len(KINDS) + 1)
    return Score(float(gain.mean()), dict(zip(KINDS, np.median(shares, 0).tolist(), strict=False)))


def _warn_unless_better(before: Score, after: Score) -> None:
    problems = [
        f"it keeps {after.kept[kind]:.0%} of {kind}, where the default keeps {share:.0%}"
        for kind, share in before.kept.items()
        if after.kept[kind] < share - MAX_LOST
    ]
    if not after.gain > before.gain + MIN_GAIN:
        problems.append(f"it gains {after.gain:.1f} dB, and the default {before.gain:.1f}")
    if problems:
        warnings.warn(
            f"adapting did no good on the part that was held out: {'; '.join(problems)}. "
            "Keep the default, or give more rows of noise and of clean ECG",
            stacklevel=5,
        )
