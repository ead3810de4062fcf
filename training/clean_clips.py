"""Clips of ECG without added noise: cut from one lead of a record, then varied at random.

A pool holds the records by database. A record's own noise is the noise that it was recorded with.
`for_detector` means that the clip is for the beat detector, which needs reliable beat labels.
"""

import numpy as np

from ecgjax.beats.peaks import FASTEST
from training import rhythms
from training.ecg import Ecg
from training.sources import Pool, Source
from training.waves import (
    Rng,
    filtered,
    pick,
    stretch,
)

# The sampling weights of the databases, for clips of up to 10 s. "atrial" stands for the records in
# atrial fibrillation or flutter, from any database.
SHORT_CLIP_WEIGHTS = {
    "ptbxl": 22,
    "chapman": 24,
    "atrial": 19,
    "cinc2011": 4,
    "mitdb": 15,
    "qtdb": 10,
    "cinc2017": 3,
}
# The weights for longer clips, which leave out the databases whose records last only 10 s.
LONG_CLIP_WEIGHTS = {"mitdb": 40, "qtdb": 34, "cinc2017": 16, "atrial": 4}


def any_ecg(
    rng: Rng, pool: Pool, seconds: float, fs: float, max_own_noise: float, for_detector: bool
) -> Ecg:
    """Return a random ECG of unit variance, perhaps with a changed rhythm, filters or pacing.

    `max_own_noise` limits the record's own noise, in dB relative to its ECG. With `for_detector`,
    only records with reliable beats are used, and leads whose QRS is hard to detect are preferred.
    """
    weights = (SHORT_CLIP_WEIGHTS if seconds <= 10 else LONG_CLIP_WEIGHTS) | (
        {} if for_detector else {"cudb": 5}
    )
    mouse = fs > 200 and rng.random() < 0.02
    group = pool[rng.choice(["mitdb", "qtdb"]) if mouse else pick(rng, weights)]
    speed = rng.uniform(4.5, 10) if mouse else np.exp(np.clip(rng.normal(0.02, 0.14), -0.35, 0.5))
    ecg = _recorded(rng, group, round(seconds * fs), fs, speed, max_own_noise, for_detector)
    # A heart rate above the detector's limit is labelled like ventricular flutter, with no beats.
    if ecg.beats.size > FASTEST / 60 * seconds:
        ecg.keep_beats(ecg.beats < 0)
        ecg.wave, ecg.where = "ventricular", np.isfinite(ecg.wander)
        return ecg
    if rng.random() < 0.06 and ecg.wave != "ventricular":
        rhythms.fibrillate(rng, ecg, pool)
    elif ecg.wave == "atrial" and rng.random() < 0.3:
        rhythms.add_atrial_waves(rng, ecg)
    elif ecg.beats.size > 4 and rng.random() < (0.08 if ecg.wave else 0.24):
        rhythms.drop_beats(rng, ecg)
    elif not ecg.wave and ecg.beats.size < 0.85 * seconds and rng.random() < 0.1:
        rhythms.dissociate(rng, ecg)
    if rng.random() < (0.1 if for_detector else 0.03):
        rhythms.add_tall_waves(rng, ecg)
    if rng.random() < 0.18:  # a monitor's low-pass filter
        ecg.clean = filtered(ecg.clean, fs, 0, rng.uniform(14, 45), rng.choice([2, 4, 8]))
    if rng.random() < 0.08:  # a monitor's high-pass, which may be far above the diagnostic 0.5 Hz
        ecg.clean, ecg.wander = (
            filtered(ecg.clean, fs, rng.uniform(1, 8), 1e4, 2),
            0 * ecg.wander,
        )
    if rng.random() < 0.05:
        rhythms.pace(rng, ecg)
    size = (ecg.clean.std() + 1e-9) * rng.choice([-1, 1])
    ecg.clean, ecg.wander = (ecg.clean - ecg.clean.mean()) / size, ecg.wander / size
    return ecg


def _recorded(
    rng: Rng,
    group: list[Source],
    length: int,
    fs: float,
    speed: float,
    max_own_noise: float,
    for_detector: bool,
) -> Ecg:
    """Cut `length` samples from a quiet lead of a random record, played `speed` times as fast.

    Stretches with ectopic beats or ventricular fibrillation are preferred.
    """
    for attempt in range(1000):
        source = group[rng.integers(len(group))]
        record, available = source.record, source.clean.shape[1]
        if (for_detector and not source.reliable) or available / record.fs < 0.9 * length / fs:
            continue
        step = record.fs / fs * speed
        if length * step > available and rng.random() < 0.7:
            step = available / length * rng.uniform(0.8, 0.98)
        span = int(length * step)
        start = rng.integers(max(available - span, 0) + 1)
        special = record.beats[record.ectopic]
        if source.fibrillating.any():
            special = np.flatnonzero(source.fibrillating) * record.fs
        if special.size and rng.random() < (0.85 if source.fibrillating.any() else 0.35):
            start = int(
                np.clip(rng.choice(special) - span * rng.random(), 0, max(available - span, 0))
            )
        part = slice(int(start / record.fs), int((start + span) / record.fs) + 1)
        own_noise = source.own_noise[:, part].max(-1) / (source.power[:, part].mean(-1) + 1e-9)
        # Allow more noise in records with fibrillation, whose waves inflate the noise estimate.
        # Relax the limit by 0.1 dB with each attempt, so that the search ends.
        allowed = (
            max_own_noise + attempt / 10 + {"atrial": 2, "ventricular": 6}.get(record.label, 0)
        )
        if (quiet := np.flatnonzero((own_noise > 0) & (own_noise < 10 ** (allowed / 10)))).size:
            break
    # Take any quiet lead. At times take one whose QRS is small beside its P and T waves, or one
    # whose QRS heights differ widely between beats.
    lead = rng.choice(quiet)
    if rng.random() < (0.3 if for_detector else 0.3 * (record.label == "atrial")):
        some = rng.choice(quiet, 6)
        lead = some[np.minimum(source.faintness[some], 4).argmax()]
    elif for_detector and rng.random() < 0.6:
        some = rng.choice(quiet, 4)
        lead = some[np.minimum(source.height_ratio[some], 12).argmax()]
    clean, step = stretch(source.clean[lead], start, length, step)
    index = start + (np.arange(length) * step).astype(int)
    wander = np.zeros(length, np.float32)
    if rng.random() < 0.3:
        wander = record.leads[lead].take(index, mode="clip") - source.clean[lead].take(
            index, mode="clip"
        )
    wander[index >= available] = np.nan
    ecg = Ecg(fs, clean, wander, (record.beats - start) / step, record.ectopic)
    ecg.keep_beats((ecg.beats >= 0) & (ecg.beats < length - 1))
    if source.fibrillating[part].any():
        ecg.wave, ecg.where = (
            "ventricular",
            source.fibrillating.take((index / record.fs).astype(int), mode="clip"),
        )
        ecg.keep_beats(~ecg.where[ecg.beats.astype(int)])
    elif record.atrial[start : start + span].any():
        ecg.wave, ecg.where = "atrial", record.atrial.take(index, mode="clip")
    return ecg
