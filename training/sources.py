"""Preparing records so that clips, the short ECGs of training, can be cut from them.

A source is a record with its baseline wander removed, its beats labelled and its own noise
measured. Its own noise is the noise that it was recorded with. Beats that the database does not
annotate are model-labelled, that is, found by SleepECG's detector. A pool holds sources by
database. Held-out records are used for validation and not for training.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import sleepecg
from jaxtyping import Bool, Float
from scipy import ndimage, signal, stats

from ecgjax.evaluation.sources import without_wander
from training.records import Record, records
from training.waves import qrs_heights

# The number of random linear combinations of its leads that are appended to a twelve-lead record.
# They mimic other electrode positions.
MIXTURES = 6
TWELVE_LEADS = ("ptbxl", "chapman", "cinc2011")  # the databases whose records get those mixtures


class Source(NamedTuple):
    record: Record  # with its beats labelled, its flat leads dropped and any mixtures appended
    clean: Float[np.ndarray, "leads n"]  # the leads without baseline wander
    reliable: bool  # whether the beats are reliable enough to train the detector on
    own_noise: Float[np.ndarray, "leads seconds"]  # a robust power at 20 to 100 Hz, in each second
    power: Float[np.ndarray, "leads seconds"]  # the mean square of `clean`, in each second
    faintness: Float[np.ndarray, " leads"]  # the height of the P and T waves over that of the QRS
    # The tallest QRS over the smallest; 1 without ectopic beats.
    height_ratio: Float[np.ndarray, " leads"]
    fibrillating: Bool[np.ndarray, " seconds"]  # model-labelled ventricular flutter or fibrillation


Pool = dict[str, list[Source]]  # the sources, by the name of their database


def band(x: np.ndarray, fs: float, low: float, high: float) -> np.ndarray:
    """Apply a zero-phase Butterworth band-pass from `low` to `high` Hz."""
    return signal.sosfiltfilt(_sections(fs, low, min(high, 0.45 * fs)), x).astype(np.float32)


@cache
def _sections(fs: float, low: float, high: float) -> np.ndarray:
    return signal.butter(2, [low, high], "bandpass", fs=fs, output="sos")


@cache
def sources(held_out: bool) -> Pool:
    """Return the pool of the held-out records, or of the training ones, except the unreadable.

    Records that are mostly in atrial fibrillation or flutter are also under the key "atrial".
    """
    rng, found = np.random.default_rng(0), dict[str, list[Source]]()
    for record in records(held_out):
        if record.label != "unreadable" and (source := source_of(rng, record)):
            found.setdefault(record.database, []).append(source)
            if record.atrial.mean() > 0.5:
                found.setdefault("atrial", []).append(source)
    return found


def only_from(database: str, held_out: bool = False) -> Pool:
    """Return a pool that has this database's records under every key except "cudb".

    The key "cudb" keeps its records, since they supply episodes of ventricular fibrillation.
    """
    pool = sources(held_out)
    return dict.fromkeys(pool, pool[database]) | {"cudb": pool["cudb"]}


def source_of(rng: np.random.Generator, record: Record) -> Source | None:
    """Prepare one record as a `Source`, or return None if all its leads are flat."""
    leads, fs = np.nan_to_num(record.leads), record.fs
    leads = leads[leads.std(-1) > 0.01]
    if not len(leads):
        return None
    clean, reliable = without_wander(leads, fs).astype(np.float32), True
    if record.beats.size:
        record = _centred(record, clean)
    else:
        beats, reliable = _consensus(clean, fs)
        intervals = np.diff(beats, prepend=-np.inf)
        early = intervals < 0.8 * np.median(intervals) if beats.size else intervals > 0
        record = record._replace(beats=beats, ectopic=early & (record.label != "atrial"))
    if record.database in TWELVE_LEADS:
        mixing = rng.normal(size=(MIXTURES, len(leads))) * (
            rng.random((MIXTURES, len(leads))) < 0.4
        )
        mixing[:, 0] += ~mixing.any(-1)
        leads, clean = (np.vstack([x, mixing @ x], dtype=np.float32) for x in (leads, clean))

    def by_second(x: np.ndarray) -> np.ndarray:
        return x[:, : x.shape[1] // int(fs) * int(fs)].reshape(len(x), -1, int(fs))

    own_noise = (np.median(np.abs(by_second(band(clean, fs, 20, 100))), -1) / 0.675) ** 2
    power = np.mean(by_second(clean) ** 2, -1)
    fibrillating = np.zeros(power.shape[1], bool)
    if record.label == "ventricular":
        waves = by_second(band(clean, fs, 2, 12))[0]
        # Label as fibrillation each run of at least three seconds in which the first lead has a low
        # kurtosis and most of its power at 2 to 12 Hz.
        smooth = stats.kurtosis(by_second(clean)[0], -1) < 0.5
        fibrillating = ndimage.binary_opening(smooth & (waves.var(-1) > power[0] / 2), np.ones(3))
    record = record._replace(leads=leads)
    of_beats = _faintness(clean, record), _height_ratio(clean, record)
    return Source(record, clean, reliable, own_noise, power, *of_beats, fibrillating)


def _centred(record: Record, clean: np.ndarray) -> Record:
    """Return the record with its annotated beats shifted, by one offset, to the middle of the QRS.

    Model-labelled beats lie there, but many of the QT database's lie at the QRS onset. The detector
    needs one convention.
    """
    offsets = np.arange(-(half_width := round(0.1 * record.fs)), half_width + 1)
    energy = (band(clean, record.fs, 6, 28) ** 2).sum(0)
    around = energy.take(record.beats[:, None] + offsets, mode="clip") + 1e-12
    shift = round(np.median(around @ offsets / around.sum(-1)))
    beats, ventricular = (x + shift for x in (record.beats, record.ventricular))
    return record._replace(beats=beats.clip(0, energy.size - 1), ventricular=ventricular)


def _consensus(clean: np.ndarray, fs: float) -> tuple[np.ndarray, bool]:
    """Return the beats that SleepECG finds in most of the clearest leads, and if they are reliable.

    The clearest leads are the seven with the highest kurtosis in the QRS band. The beats are
    unreliable if there are fewer than four, if the leads often disagree, or if one seems to be
    missed.
    """
    sharp = band(clean, fs, 6, 28)
    clearest = np.argsort(-stats.kurtosis(sharp, -1))[:7]
    votes = np.zeros(clean.shape[1])
    for lead in clean[clearest]:
        votes[sleepecg.detect_heartbeats(lead.astype(float), fs)] += 1 / len(clearest)
    votes = np.convolve(votes, np.ones(round(0.12 * fs)), "same")
    energy = ndimage.gaussian_filter1d((sharp[clearest] ** 2).sum(0), 0.016 * fs)
    found = signal.find_peaks(energy * (votes > 0.25), distance=0.2 * fs)[0]
    agreement = ndimage.maximum_filter1d(votes, round(0.06 * fs))[found]
    beats, inner = found[agreement > 0.55], (found > 0.4 * fs) & (found < votes.size - 0.4 * fs)
    # Look for QRS energy away from the agreed beats, since SleepECG may miss a beat at either end.
    rest = energy * (ndimage.maximum_filter1d(votes, round(0.2 * fs)) < 0.55)
    overlooked = beats.size < 4 or rest.max() > 0.45 * np.median(energy[beats])
    doubtful = np.mean((agreement < 0.7)[inner]) > 0.1 if inner.any() else True
    return beats, not (overlooked or doubtful)


def _faintness(clean: np.ndarray, record: Record) -> np.ndarray:
    """Return the height of each lead's mean beat outside the QRS, over that of its QRS."""
    offsets = np.arange(round(-0.25 * record.fs), round(0.4 * record.fs))
    if not record.beats.size:
        return np.ones(len(clean))
    mean = clean.take(record.beats[:50, None] + offsets, -1, mode="clip").mean(1)
    qrs = np.abs(offsets) < 0.06 * record.fs
    return np.ptp(mean[:, ~qrs], axis=-1) / (np.ptp(mean[:, qrs], axis=-1) + 1e-6)


def _height_ratio(clean: np.ndarray, record: Record) -> np.ndarray:
    """Return each lead's tallest QRS height over its smallest, or 1 if no beat is ectopic."""
    if not record.ectopic.any():
        return np.ones(len(clean))
    heights = qrs_heights(clean, record.beats, record.fs) + 1e-6
    return heights.max(-1) / heights.min(-1)


@cache
def residuals() -> list[Float[np.ndarray, " n"]]:
    """Return the noise that `residuals_of` extracts from the twelve-lead training records."""
    return residuals_of([source for name in TWELVE_LEADS for source in sources(False)[name]])


def residuals_of(twelve_leads: list[Source]) -> list[Float[np.ndarray, " n"]]:
    """Return recorded noise at 500 Hz: noisy leads minus their mean beat, at unit variance.

    Only regular rhythms are used, and only leads in which the subtraction leaves little of the QRS.
    """
    rows = []
    for source in filter(is_steady, twelve_leads):
        for lead, mean in zip(*with_mean_beats(source)[:2], strict=True):
            rest, qrs = lead - mean, np.abs(np.gradient(mean)) > 2.5 * np.gradient(mean).std()
            if rest.var() > 0.35 * mean.var() and qrs.any() and rest[qrs].var() < 2 * rest.var():
                rows.append((rest / rest.std()).astype(np.float32))
    return rows


def is_steady(source: Source) -> bool:
    """Return whether a record has eight or more regular beats, and is not labelled "atrial"."""
    intervals = np.diff(source.record.beats)
    is_regular = intervals.size >= 7 and np.ptp(intervals) <= 0.3 * np.median(intervals)
    return bool(is_regular) and source.record.label != "atrial"


def with_mean_beats(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a twelve-lead record's leads, their repeated mean beats, and each sample's delay.

    All three are cropped to whole cardiac cycles. The second has each lead's mean beat in place of
    every beat. The delay is the signed number of samples from the R peak of the same cycle.
    """
    beats = source.record.beats
    joints = beats - round(0.35 * np.median(np.diff(beats)))
    time = np.arange(max(joints[0], 0), joints[-1])
    delay = time - beats[np.searchsorted(joints, time, "right") - 1]
    leads, index = source.clean[:-MIXTURES, time], delay - delay.min()
    means = [(np.bincount(index, lead) / np.bincount(index))[index] for lead in leads]
    return leads, np.array(means), delay
