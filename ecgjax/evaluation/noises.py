"""Generating noise from a PRNG key, and adding it to a signal at an exact SNR."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.evaluation.electrodes import lead_matrix
from ecgjax.evaluation.samples import centred, is_recorded, masked, quotient, root
from ecgjax.execution.callers import library_settings
from ecgjax.execution.vectors import irfft, rfft

EXPONENTS = {"white": 0, "pink": 1, "brown": 2}  # the power spectrum is 1 / f**exponent
SYNTHETIC = (*EXPONENTS, "mains")


def as_key(key: Array | int) -> Array:
    """Convert an integer seed to a PRNG key, and return a key unchanged."""
    is_seed = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    return jax.random.key(key) if is_seed else key  # type: ignore[return-value]


@library_settings()
def noise(
    key: Array | int,
    kind: str,
    shape: tuple[int, ...],
    fs: float,
    *,
    leads: Sequence[str] | None = None,
) -> Float[Array, "*batch n"]:
    """Generate white, pink or brown noise, or mains interference.

    Mains interference is near 50 or 60 Hz, chosen at random, and drifts slowly. It includes its
    second and third harmonics where they lie below half of `fs`. At sampling rates up to 122 Hz it
    is always near 50 Hz.

    Args:
        key: A JAX PRNG key, or an integer seed.
        kind: "white", "pink" (power ∝ 1/f), "brown" (power ∝ 1/f²) or "mains".
        shape: The shape of the result, with time on the last axis.
        fs: The sampling rate in Hz. Mains interference needs more than 102 Hz.
        leads: The names of the leads on the second-to-last axis. The noise is then generated at
            each electrode and combined as the leads are defined, so leads that share an electrode
            have correlated noise. The known names are I, II, III, aVR, aVL, aVF, V1 to V9 and
            right-sided leads such as V4R. By default, each signal's noise is independent.

    Returns:
        An array of shape `shape`. Each signal has a mean of 0 and a variance of 1. With `leads`,
        the variance is 1 on average over the leads of a record.

    Raises:
        ValueError: If `kind` or a lead's name is unknown, if `leads` does not match `shape`, or if
            `fs` is too low for mains interference.

    Examples:
        >>> from ecgjax import evaluation
        >>> pink = evaluation.noise(0, "pink", (4, 3840), 128)
        >>> pink.shape, round(float(pink[0].std()), 2)
        ((4, 3840), 1.0)
    """
    if kind not in SYNTHETIC:
        raise ValueError(f"unknown noise {kind!r}; choose from {', '.join(SYNTHETIC)}")
    shared_mains = leads is not None
    return _draw_for_leads(
        lambda shape: _synthetic_noise(as_key(key), kind, shape, fs, shared_mains), shape, leads
    )


@library_settings()
def excerpts(
    key: Array | int,
    recorded: Float[ArrayLike, "channels m"],
    shape: tuple[int, ...],
    *,
    leads: Sequence[str] | None = None,
) -> Float[Array, "*batch n"]:
    """Cut random excerpts from recorded noise, and scale them to a variance of 1.

    Args:
        key: A JAX PRNG key, or an integer seed.
        recorded: The noise, of shape `(channels, samples)` or `(samples,)`, such as one entry of
            the result of `load_noise`. Each excerpt has a random channel and a random start.
        shape: The shape of the result, with time on the last axis.
        leads: The names of the leads on the second-to-last axis. Each electrode then gets an
            excerpt, and the excerpts are combined into leads as in `noise`.

    Returns:
        An array of shape `shape`. Each signal has a mean of 0 and a variance of 1. With `leads`,
        the variance is 1 on average over the leads of a record.

    Raises:
        ValueError: If `recorded` is shorter than an excerpt, if a lead's name is unknown, or if
            `leads` does not match `shape`.

    Examples:
        >>> import numpy as np
        >>> from ecgjax import evaluation
        >>> recorded = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> evaluation.excerpts(0, recorded, (4, 3840)).shape
        (4, 3840)
    """
    return _draw_for_leads(partial(_excerpts, as_key(key), recorded), shape, leads)


@library_settings()
@partial(jax.jit, static_argnames="lead_axis")
def mix(
    clean: Float[ArrayLike, "*batch n"],
    added: Float[ArrayLike, "*batch n"],
    snr_db: Float[ArrayLike, "*#batch"],
    *,
    lead_axis: int | None = None,
) -> Float[Array, "*batch n"]:
    """Add noise to clean signals, scaled so that each signal has exactly the given SNR.

    The signal-to-noise ratio (SNR) is the variance of the clean signal divided by the mean square
    of the noise.

    Args:
        clean: The clean signals, of shape `(..., samples)`. Missing samples (NaN) and zero padding
            at the ends get no noise, and do not count towards the SNR.
        added: The noise, at any scale. Its shape broadcasts against that of `clean`.
        snr_db: The SNR in dB. It broadcasts against the shape of `clean` without the time axis and
            `lead_axis`. For signals of shape `(records, samples)`, the shape `(records,)` gives
            each record its own SNR. The shape `(levels, 1)` gives every record at every level, on a
            new first axis.
        lead_axis: The axis of the leads, if there is one. The noise of all leads of a record is
            then scaled by one factor, and the SNR applies to their total power.

    Returns:
        The noisy signals, in the unit of `clean` and with the broadcast shape.

    Raises:
        ValueError: If `lead_axis` is not an axis before the last.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> noisy = evaluation.mix(clean, evaluation.noise(0, "pink", clean.shape, 128), 10)
        >>> round(float(clean[0].var() / (noisy - clean)[0].var()), 1)  # 10 dB is a factor of 10
        10.0
    """
    recorded = is_recorded(clean)
    added = masked(added, recorded)
    power, noise = ((x**2).sum(-1, keepdims=True) for x in (centred(clean, recorded), added))
    decibels = jnp.asarray(snr_db)[..., None]
    if lead_axis is not None:
        power, noise = jnp.broadcast_arrays(power, noise)
        if not -power.ndim <= lead_axis < power.ndim - 1 or lead_axis == -1:
            raise ValueError(
                f"lead_axis={lead_axis} must be an axis before the last, which is time"
            )
        power, noise = (x.sum(lead_axis, keepdims=True) for x in (power, noise))
        from_end = lead_axis % power.ndim - power.ndim
        decibels = jnp.expand_dims(decibels, max(from_end, -decibels.ndim - 1))
    return jnp.asarray(clean) + added * root(quotient(power, noise)) * 10 ** (-decibels / 20)


def _draw_for_leads(
    draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], leads: Sequence[str] | None
) -> Float[Array, "*batch n"]:
    """Call `draw` with `shape`, or with a row for each electrode if `leads` names the leads."""
    if leads is None:
        return draw(tuple(shape))
    if isinstance(leads, str) or len(shape) < 2 or shape[-2] != len(leads):
        raise ValueError(f"leads must be a list that names the last axis but one of shape {shape}")
    matrix = lead_matrix(leads)
    potentials = draw((*shape[:-2], matrix.shape[1], shape[-1]))
    by_lead = jnp.matmul(matrix, potentials, precision="highest")
    return by_lead / jnp.sqrt(jnp.mean(by_lead**2, (-2, -1), keepdims=True))


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _synthetic_noise(
    key: Array, kind: str, shape: tuple[int, ...], fs: float, shared_mains: bool
) -> Array:
    if kind == "mains":
        return _standardise(_mains(key, shape, fs, shared_mains))
    spectrum = rfft(jax.random.normal(key, shape))
    slope = np.maximum(np.arange(spectrum.shape[-1]), 1) ** (-EXPONENTS[kind] / 2)
    return _standardise(irfft(spectrum * slope, shape[-1]))


@partial(jax.jit, static_argnums=2)
def _excerpts(key: Array, recorded: Array, shape: tuple[int, ...]) -> Array:
    recorded = jnp.atleast_2d(recorded)
    if recorded.shape[-1] < shape[-1]:
        raise ValueError(f"the noise has {recorded.shape[-1]} samples, and {shape[-1]} are needed")
    first, second = jax.random.split(key)
    channel = jax.random.randint(first, (*shape[:-1], 1), 0, len(recorded))
    start = jax.random.randint(second, (*shape[:-1], 1), 0, recorded.shape[-1] - shape[-1] + 1)
    return _standardise(recorded[channel, start + jnp.arange(shape[-1])])


def _mains(key: Array, shape: tuple[int, ...], fs: float, shared_mains: bool) -> Array:
    """Return mains interference with its second and third harmonics, where they are below `fs / 2`.

    The frequency is 50 or 60 Hz, with a random offset of up to 0.3 Hz and a slow drift.
    """
    if fs <= 102:
        raise ValueError(f"mains noise needs a sampling rate above 102 Hz, not {fs}")
    region, offset, drift, *phases = jax.random.uniform(key, (6, *shape[:-1], 1))
    if shared_mains:  # the electrodes of one record share a frequency, but not a phase
        region, offset, drift = (x[..., :1, :] for x in (region, offset, drift))
    base = jnp.where((region < 0.5) | (fs <= 122), 50, 60) + 0.6 * (offset - 0.5)
    time = jnp.arange(shape[-1]) / fs
    cycles = base * time + 0.1 * jnp.sin(2 * jnp.pi * (time / 20 + drift))
    tones = [
        jnp.where(k * base < fs / 2, jnp.sin(2 * jnp.pi * (k * cycles + phase)) / k, 0)
        for k, phase in enumerate(phases, 1)
    ]
    return jnp.stack(tones).sum(0)


def _standardise(x: Array) -> Array:
    return (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)
