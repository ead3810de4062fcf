"""Noisy twelve-lead clips of 10 s, to train the step of the default that combines the leads.

The added noise enters at the electrodes, enters each lead independently, or is taken from all the
leads of a noisier record. A record's own noise is the noise that it was recorded with. A small
feature is a detail, such as T-wave alternans, that is added to the clean ECG and should be kept.
Held-out records are used for validation and not for training.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ecgjax.evaluation.electrodes import lead_matrix
from training import noises, small_features
from training.ecg import Ecg
from training.sources import MIXTURES, Source, is_steady, sources, with_mean_beats
from training.waves import Rng, filtered, log_uniform, pick, stretch

NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
# The indices of the eight independent leads, and the matrix from electrodes (limbs first) to leads.
INDEPENDENT, MATRIX = [0, 1, *range(6, 12)], lead_matrix(NAMES)
# The matrix from the eight independent leads to all twelve.
FROM_INDEPENDENT = MATRIX @ np.linalg.pinv(MATRIX[INDEPENDENT])
RATE, SECONDS = 500, 10  # the records' sampling rate in Hz, and their duration
QRS_SECONDS = 0.1  # samples farther than this from every beat count as between beats
OWN_NOISE_HERTZ = 20  # between beats, a record's content above this frequency is its own noise
# The sampling weights of where the noise enters: at one chest or limb electrode, at a few, at all
# nine, in each lead independently, or nowhere. "recorded" takes the noise of another record.
ENTRY_WEIGHTS = {"one chest": 4.5, "one limb": 4, "a few": 2, "all": 5, "each lead": 2}
ENTRY_WEIGHTS |= {"recorded": 5, "nowhere": 2}
# The sampling weights of the types of noise, by their keys in `noises.FOR_TRAINING`.
NOISE_WEIGHTS = {"residual": 25, "em": 14, "ma": 12, "motion": 16, "muscle": 14, "impulses": 7}
NOISE_WEIGHTS |= {"shaped": 8, "periodic": 4, "transients": 12}
# The probability that noise other than "recorded" is as faint as in an ordinary resting ECG.
FAINT = 0.2

Leads = Float[np.ndarray, "leads n"]


class Clip(NamedTuple):
    noisy: Leads
    clean: Leads
    feature: Leads  # the small waveform feature that `clean` includes
    # Zero in a QRS, rising to one outside; zero if the beats are unreliable.
    between_beats: Float[np.ndarray, " n"]


@cache
def _records(held_out: bool) -> list[Source]:
    """Return the records that have all twelve leads, from the quietest to the noisiest."""

    def noise(source: Source) -> float:
        return np.log(source.own_noise[:12].max(-1) / source.power[:12].mean(-1) + 1e-9).mean()

    found = [x for name in ("ptbxl", "chapman") for x in sources(held_out)[name]]
    return sorted((x for x in found if len(x.clean) == len(NAMES) + MIXTURES), key=noise)


@cache
def _recorded_noises(held_out: bool) -> list[Leads]:
    """Return the noise in the eight independent leads of the noisier records with a regular rhythm.

    It is each lead minus its mean beat, with the QRS regions cut out, and is scaled relative to the
    record's ECG.
    """
    found, records = [], _records(held_out)
    for source in filter(is_steady, records[len(records) // 3 :]):
        leads, means, delay = with_mean_beats(source)
        steps = np.diff((leads - means)[INDEPENDENT])[:, np.abs(delay[1:]) > QRS_SECONDS * RATE]
        # Join the sample-to-sample differences and integrate them, so no jump is left where a QRS
        # was.
        joined = np.cumsum(steps - steps.mean(-1, keepdims=True), -1)
        found.append(filtered(joined, RATE, 1.5, 1e4) / np.sqrt(means[INDEPENDENT].var(-1).mean()))
    return found


def clip(rng: Rng, fs: int, held_out: bool) -> Clip:
    """Return a random clip at `fs` Hz, made from a record in the quieter half. Some lack leads."""
    records, length = _records(held_out), fs * SECONDS
    source = records[rng.integers(len(records) // 2)]
    recorded, step = stretch(
        source.clean[INDEPENDENT], 0, length, RATE / fs * rng.uniform(0.8, 0.98)
    )
    # Mixing the leads a little mimics displaced electrodes.
    recorded += rng.normal(0, 0.12, (8, 8)) * (rng.random((8, 8)) < 0.3) @ recorded
    recorded /= np.sqrt(recorded.var(-1).mean())
    beats = source.record.beats / step
    distance = np.abs(np.arange(length)[:, None] - beats).min(-1, initial=length) / fs
    between = np.interp(distance, [0.7 * QRS_SECONDS, QRS_SECONDS], [0, 1]) * source.reliable
    # Take the record's own noise out of the clean target. Otherwise the network would learn to
    # restore noise that was correctly removed from each lead.
    own_noise = between * filtered(recorded, fs, OWN_NOISE_HERTZ, 1e4)

    beats = beats[beats < length - 1]
    ecg = Ecg(fs, recorded[rng.integers(8)], 0 * recorded[0], beats, beats < 0)
    reach = rng.normal(0, 0.7, 8) * (rng.permutation(8) < rng.choice([1, 2, 4, 8]))
    feature = np.outer(reach, small_features.any_feature(rng, ecg) * (rng.random() < 0.6))
    clean, feature, own_noise = FROM_INDEPENDENT @ [
        recorded - own_noise + feature,
        feature,
        own_noise,
    ]

    noisy = clean + own_noise + _noise(rng, length, fs, held_out)
    if rng.random() < 0.3:  # a recorder with fewer leads
        noisy[rng.permutation(12)[rng.integers(2, 9) :]] = np.nan
    return Clip(*(np.asarray(x, np.float32) for x in (noisy, clean, feature, between)))


def _noise(rng: Rng, length: int, fs: int, held_out: bool) -> Leads:
    """Return noise for twelve leads, which enters at a place that is drawn from `ENTRY_WEIGHTS`."""
    entry, electrodes = pick(rng, ENTRY_WEIGHTS), np.eye(MATRIX.shape[1])
    if entry == "recorded":
        rows = _recorded_noises(held_out)[rng.integers(len(_recorded_noises(held_out)))]
        rows = stretch(
            rows, rng.integers(rows.shape[1]), length, RATE / fs * rng.uniform(0.85, 1.1)
        )[0]
        return FROM_INDEPENDENT @ rows[[0, 1, *2 + rng.permutation(6)]] * log_uniform(rng, 0.8, 4)
    sizes = {
        "one chest": electrodes[rng.integers(3, 9)],
        "one limb": electrodes[rng.integers(3)],
        "a few": rng.uniform(0.3, 0.8, 9) * (rng.permutation(9) < 3),
        "all": 0.35 * rng.lognormal(0, rng.uniform(0.2, 0.9), 9),
        "each lead": 0.45 * rng.lognormal(0, 0.3, 12),
        "nowhere": np.zeros(9),
    }[entry]
    sizes = sizes * log_uniform(rng, *((0.04, 0.2) if rng.random() < FAINT else (0.15, 1.6)))
    weights = {pick(rng, NOISE_WEIGHTS): 1} if rng.random() < 0.75 else NOISE_WEIGHTS
    rows = np.zeros((sizes.size, length))
    for at in np.flatnonzero(sizes):
        rows[at] = sizes[at] * noises.any_noise(rng, length, fs, weights, varied=True)
    return rows if entry == "each lead" else MATRIX @ rows
