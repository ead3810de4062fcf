"""The clips that `delineate` learns from: a few seconds of one noisy lead, with labelled beats.

A beat's labels are its marks (the positions of its waves' onsets, peaks and ends), which of its
waves are present, and whether it is odd (abnormal in shape). NaN means unknown. A clip is either
cut from a record or assembled from the record's cardiac cycles. It is then resampled and cropped,
and may get ventricular fibrillation, a recorder's filters and noise.
"""

import numpy as np

from ecgjax.model.boundaries import MARKS, WAVE_OF, WAVES
from training import assembled_ecgs, cycles, noises, rhythms
from training.labels import QRS, Clip, Labelled, P, in_fibrillation
from training.sources import sources
from training.waves import Rng, filtered, pick, stretch, unit

SPARE = 1.3  # a clip is first made this many times its final length, to allow for cropping
# The sampling weights of the added noise. "real" is noise extracted from clinical recordings.
NOISE_WEIGHTS = {"none": 30, "any": 40, "real": 15, "muscle": 15}
FIBRILLATING = 0.05  # the share of all clips that get ventricular fibrillation
WARPED = 0.55  # the share of the recorded clips that are time-warped
# For time warping: the standard deviation of the log of each segment's stretch factor. A segment
# runs from the mark that is its key to the next of these marks.
SPREADS = {"p_on": 0.12, "p_off": 0.4, "qrs_on": 0.1, "qrs_off": 0.15, "t_off": 0.45}


def recorded(rng: Rng, record: Labelled, seconds: int, fs: int) -> Clip:
    """Return a noisy clip that is cut from the record, and perhaps time-warped."""
    made = _lead(rng, record, round(SPARE * seconds * record.fs))
    made = _warped(rng, made) if rng.random() < WARPED else made
    return _finished(rng, made, seconds, fs, record.fs)


def assembled(rng: Rng, record: Labelled, donor: Labelled, seconds: int, fs: int) -> Clip | None:
    """Return a noisy clip assembled from the record's cycles, with ventricular beats from `donor`.

    Return None if either record gives too few cycles whose marks are all known.
    """
    own, foreign = (
        [*cycles.cut(_lead(rng, x, round(length * x.fs)), x.fs)]
        for x, length in ((record, 10), (donor, 4))
    )
    own = [cycle for cycle in own if cycle.odd == 0]
    if len(own) < 2 or not foreign:
        return None
    foreign = [cycle for cycle in foreign if cycle.odd == 1] or foreign
    made = assembled_ecgs.assembled(rng, own, foreign, SPARE * seconds)
    return _finished(rng, made, seconds, fs, cycles.RATE)


def _finished(rng: Rng, made: Clip, seconds: int, fs: int, own_fs: float) -> Clip:
    """Resample a clip from `own_fs` to `fs`, and perhaps add ventricular fibrillation and noise."""
    made = _resampled(rng, made, seconds * fs, own_fs / fs)
    made = _with_fibrillation(rng, made, fs) if rng.random() < FIBRILLATING else made
    return _with_noise(rng, made, fs)


def _lead(rng: Rng, record: Labelled, length: int) -> Clip:
    """Cut up to `length` samples from a random lead, perhaps mixed with a second lead.

    Stretches that have a beat without a P wave are preferred.
    """
    lacking = record.beats[record.present[0, :, P] == 0]
    centre = rng.choice(lacking if lacking.size and rng.random() < 0.6 else record.beats)
    start = int(np.clip(centre - length * rng.random(), 0, max(record.leads.shape[1] - length, 0)))
    own, other = rng.integers(len(record.leads), size=2)
    leads = record.leads[[own, other], start : start + length]
    share = rng.uniform(-1, 1) * (rng.random() < 0.4) * (own != other)
    samples = leads[0] + share * leads[1] * leads[0].std() / (leads[1].std() + 1e-6)
    inside = (record.beats >= start) & (record.beats < start + length)
    marks, beside = (record.marks[lead, inside] - start for lead in (own, other))
    marks += np.nan_to_num(beside - marks) * share**2 / (1 + share**2)
    beats = record.beats[inside] - start
    return Clip(samples, beats, marks, record.present[own, inside], record.odd[inside])


def _warped(rng: Rng, made: Clip) -> Clip:
    """Stretch each segment of the beats at random, so the few marked records are not memorised."""
    knots, last = made.marks[:, [*map(MARKS.index, SPREADS)]], made.samples.size - 1
    pace = np.exp(np.clip(rng.normal(size=len(SPREADS)), -2, 2) * [*SPREADS.values()])
    known = (knots > 0) & (knots < last)
    order = np.argsort(knots[known])
    old = np.r_[0, knots[known][order], last]
    new = np.r_[0, np.cumsum(np.diff(old) * np.r_[1, (pace * known)[known][order]])]
    samples = np.interp(np.interp(np.arange(new[-1]), new, old), np.arange(last + 1), made.samples)
    beats, marks = (np.interp(x, old, new, -1, new[-1] + 1) for x in (made.beats, made.marks))
    return made._replace(samples=np.float32(samples), beats=beats, marks=marks)


def _resampled(rng: Rng, made: Clip, length: int, step: float) -> Clip:
    """Return `length` samples about `step` apart, with the start and the end cropped at random.

    Samples after the cropped end are NaN. A wave that either end cuts off is labelled as absent.
    """
    step *= np.exp(np.clip(rng.normal(0, 0.07), -0.2, 0.2))
    start = int(rng.uniform(0, 0.25 if rng.random() < 0.4 else 0.02) * made.samples.size)
    samples, step = stretch(made.samples, start, length, step)
    end = min((made.samples.size - start) / step, length)
    end = int(end * (rng.uniform(0.4, 0.95) if rng.random() < 0.25 else 1))
    samples[end:] = np.nan
    beats, marks, present = (
        (made.beats - start) / step,
        (made.marks - start) / step,
        made.present.copy(),
    )
    for wave in range(len(WAVES)):
        cut = ((marks < 0) | (marks >= end))[:, wave == WAVE_OF].any(-1)
        present[cut, wave], marks[np.ix_(cut, wave == WAVE_OF)] = 0, np.nan
    # An unmarked beat next to an end may have its QRS cut off, so its presence is unknown.
    at_an_end = np.minimum(beats, end - beats) < 0.01 * length
    present[at_an_end & np.isnan(made.marks).all(-1), QRS] = np.nan
    return Clip(samples, beats, marks, present, made.odd)


def _with_fibrillation(rng: Rng, made: Clip, fs: int) -> Clip:
    """Replace a stretch of the clip with ventricular fibrillation, labelled as having no waves.

    This gives clips with both fibrillation and marked beats. The recordings of fibrillation, in the
    database `cudb`, have no marks on their beats.
    """
    level = made.samples - np.nanmedian(made.samples)
    samples, where = rhythms.fibrillating(rng, np.nan_to_num(level), fs, sources(False))
    samples = np.where(np.isnan(level), np.nan, samples)
    places = np.flatnonzero(where)[:: fs // 5]
    apart = np.abs(made.beats[:, None] - places).min(-1, initial=np.inf) / fs
    # For a beat next to the episode, it is unknown which waves remain.
    known = np.where(apart > 0.7, 1, np.nan)[:, None]
    beside = made.beats, made.marks * known, made.present * known, made.odd
    inside = places, *in_fibrillation(places.size)
    beats, marks, present, odd = (
        np.r_[x[apart > 0.1], y] for x, y in zip(beside, inside, strict=True)
    )
    order = np.argsort(beats)
    return Clip(samples, beats[order], marks[order], present[order], odd[order])


def _with_noise(rng: Rng, made: Clip, fs: int) -> Clip:
    """Return the clip normalised and with a random polarity, often with filters and noise added."""
    recorded = np.isfinite(made.samples)
    samples = np.where(recorded, made.samples - np.median(made.samples[recorded]), 0)
    if rng.random() < 0.25:  # a Holter recorder's band-pass filter
        low, high = rng.choice([0.01, 0.3, 0.8]), rng.uniform(18, 50)
        samples = filtered(samples, fs, low, high, rng.choice([2, 4, 8]))
    size = filtered(samples, fs, 0.5, 1e4)[recorded].std() + 1e-6
    noise = {
        "none": lambda: np.zeros(samples.size),
        "any": lambda: noises.any_noise(rng, samples.size, fs, noises.BROADER_WEIGHTS),
        "real": lambda: unit(noises.residual(rng, samples.size, fs)),
        "muscle": lambda: noises.muscle(rng, samples.size, fs),
    }[pick(rng, NOISE_WEIGHTS)]()
    noisy = samples / size * rng.choice([-1, 1]) + noise * 10 ** (-rng.uniform(2, 22) / 20)
    return made._replace(samples=np.where(recorded, noisy, np.nan).astype(np.float32))
