"""Preparing records for cutting clips: model-labelling their beats and measuring their noise."""

from functools import cache
from typing import NamedTuple

import numpy as np
import sleepecg
from jaxtyping import Bool, Float
from scipy import ndimage, signal, stats

from ecgjax.evaluation.sources import without_wander
from training.records import Record, records
from training.waves import qrs_heights

MIXTURES = 6  # random combinations of a record's twelve leads, which mimic other electrodes
TWELVE_LEADS = ("ptbxl", "chapman", "cinc2011")


class Source(NamedTuple):
    record: Record  # with its beats filled in
    clean: Float[np.ndarray, "leads n"]
    reliable: bool  # whether the beats are reliable enough to train the detector on
    own_noise: Float[np.ndarray, "leads seconds"]  # the power of the recording's own noise
    power: Float[np.ndarray, "leads seconds"]
    faintness: Float[np.ndarray, " leads"]  # the height of the other waves over the QRS's
    height_ratio: Float[np.ndarray, " leads"]  # the tallest QRS over the smallest
    fibrillating: Bool[np.ndarray, " seconds"]  # model-labelled ventricular flutter or fibrillation


Pool = dict[str, list[Source]]  # by database


def band(x: np.ndarray, fs: float, low: float, high: float) -> np.ndarray:
    return signal.sosfiltfilt(_sections(fs, low, min(high, 0.45 * fs)), x).astype(np.float32)


@cache
def _sections(fs: float, low: float, high: float) -> np.ndarray:
    return signal.butter(2, [low, high], "bandpass", fs=fs, output="sos")


@cache
def sources(held_out: bool) -> Pool:
    """Group the records by database. Atrial fibrillation and flutter are also under "atrial"."""
    rng, found = np.random.default_rng(0), dict[str, list[Source]]()
    for record in records(held_out):
        if record.label != "unreadable" and (source := source_of(rng, record)):
            found.setdefault(record.database, []).append(source)
            if record.atrial.mean() > 0.5:
                found.setdefault("atrial", []).append(source)
    return found


def only_from(database: str, held_out: bool = False) -> Pool:
    """Return a pool in which every key gives this database, except "cudb" for fibrillation."""
    pool = sources(held_out)
    return dict.fromkeys(pool, pool[database]) | {"cudb": pool["cudb"]}


def source_of(rng: np.random.Generator, record: Record) -> Source | None:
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
        # Fibrillation is three seconds with a low kurtosis and most of the power at 2 to 12 Hz.
        smooth = stats.kurtosis(by_second(clean)[0], -1) < 0.5
        fibrillating = ndimage.binary_opening(smooth & (waves.var(-1) > power[0] / 2), np.ones(3))
    record = record._replace(leads=leads)
    of_beats = _faintness(clean, record), _height_ratio(clean, record)
    return Source(record, clean, reliable, own_noise, power, *of_beats, fibrillating)


def _centred(record: Record, clean: np.ndarray) -> Record:
    """Shift all of a record's labels to the middle of the QRS, where the model-labelled beats are.

    Many labels of the QT database are at the onset, which would give the detector two targets.
    """
    offsets = np.arange(-(half_width := round(0.1 * record.fs)), half_width + 1)
    energy = (band(clean, record.fs, 6, 28) ** 2).sum(0)
    around = energy.take(record.beats[:, None] + offsets, mode="clip") + 1e-12
    shift = round(np.median(around @ offsets / around.sum(-1)))
    beats, ventricular = (x + shift for x in (record.beats, record.ventricular))
    return record._replace(beats=beats.clip(0, energy.size - 1), ventricular=ventricular)


def _consensus(clean: np.ndarray, fs: float) -> tuple[np.ndarray, bool]:
    """Return the beats that SleepECG finds in most of the clearest leads, and if all are sure."""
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
    # SleepECG may miss a beat at either end, so a large peak without a label is suspect.
    rest = energy * (ndimage.maximum_filter1d(votes, round(0.2 * fs)) < 0.55)
    overlooked = beats.size < 4 or rest.max() > 0.45 * np.median(energy[beats])
    doubtful = np.mean((agreement < 0.7)[inner]) > 0.1 if inner.any() else True
    return beats, not (overlooked or doubtful)


def _faintness(clean: np.ndarray, record: Record) -> np.ndarray:
    offsets = np.arange(round(-0.25 * record.fs), round(0.4 * record.fs))
    if not record.beats.size:
        return np.ones(len(clean))
    mean = clean.take(record.beats[:50, None] + offsets, -1, mode="clip").mean(1)
    qrs = np.abs(offsets) < 0.06 * record.fs
    return np.ptp(mean[:, ~qrs], axis=-1) / (np.ptp(mean[:, qrs], axis=-1) + 1e-6)


def _height_ratio(clean: np.ndarray, record: Record) -> np.ndarray:
    if not record.ectopic.any():
        return np.ones(len(clean))
    heights = qrs_heights(clean, record.beats, record.fs) + 1e-6
    return heights.max(-1) / heights.min(-1)


@cache
def residuals() -> list[Float[np.ndarray, " n"]]:
    return residuals_of([source for name in TWELVE_LEADS for source in sources(False)[name]])


def residuals_of(twelve_leads: list[Source]) -> list[Float[np.ndarray, " n"]]:
    """Extract real noise at 500 Hz, by subtracting the mean beat from noisy, regular leads."""
    rows = []
    for source in filter(is_steady, twelve_leads):
        for lead, mean in zip(*with_mean_beats(source)[:2], strict=True):
            rest, qrs = lead - mean, np.abs(np.gradient(mean)) > 2.5 * np.gradient(mean).std()
            if rest.var() > 0.35 * mean.var() and qrs.any() and rest[qrs].var() < 2 * rest.var():
                rows.append((rest / rest.std()).astype(np.float32))
    return rows


def is_steady(source: Source) -> bool:
    intervals = np.diff(source.record.beats)
    is_regular = intervals.size >= 7 and np.ptp(intervals) <= 0.3 * np.median(intervals)
    return bool(is_regular) and source.record.label != "atrial"


def with_mean_beats(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A twelve-lead record's whole cycles, its mean beat repeated along them, and the number of
    samples from each sample's R peak."""
    beats = source.record.beats
    joints = beats - round(0.35 * np.median(np.diff(beats)))
    time = np.arange(max(joints[0], 0), joints[-1])
    delay = time - beats[np.searchsorted(joints, time, "right") - 1]
    leads, index = source.clean[:-MIXTURES, time], delay - delay.min()
    means = [(np.bincount(index, lead) / np.bincount(index))[index] for lead in leads]
    return leads, np.array(means), delay
