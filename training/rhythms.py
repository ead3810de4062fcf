"""Changes that give an ECG a rhythm or a wave that the databases seldom have.

The functions that take an `Ecg` modify its signal and labels in place. Some do nothing if the ECG
does not suit them. `ecg.wave` names any waves that belong to no beat, such as those of
fibrillation, and `ecg.where` marks their samples. A pool holds the training records by database;
its "cudb" records have ventricular fibrillation.
"""

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from ecgjax.beats.peaks import FASTEST
from training.ecg import Ecg
from training.sources import Pool
from training.waves import (
    Rng,
    Wave,
    atrial_waves,
    bumps,
    curve,
    filtered,
    log_uniform,
    oscillation,
    stretch,
    unit,
)


def fibrillate(rng: Rng, ecg: Ecg, pool: Pool) -> None:
    """Replace a stretch of the ECG with ventricular flutter or fibrillation, and drop its beats."""
    ecg.clean, where = fibrillating(rng, ecg.clean, ecg.fs, pool)
    ecg.wave, ecg.where = "ventricular", where
    ecg.keep_beats(~where[ecg.beats.astype(int)])


def fibrillating(
    rng: Rng, clean: Wave, fs: float, pool: Pool
) -> tuple[Wave, Bool[np.ndarray, " n"]]:
    """Return `clean` with an episode of ventricular flutter or fibrillation, and its mask.

    The episode is synthetic, or is cut from a "cudb" record of the pool.
    """
    length = clean.size
    waves = oscillation(rng, length, fs, rng.uniform(4, 8), log_uniform(rng, 0.02, 0.25), 1)
    waves += rng.uniform(0, 0.5) * oscillation(rng, length, fs, rng.uniform(3, 8), 0.2, 3)
    waves *= np.exp(rng.uniform(0.05, 0.5) * curve(rng, length, int(length / fs)))
    source = pool["cudb"][rng.integers(len(pool["cudb"]))]
    if rng.random() < 0.6 and source.fibrillating.sum() > 20:
        during = np.repeat(source.fibrillating, int(source.record.fs))
        real = source.clean[0, : during.size][during]
        real = stretch(
            real, rng.integers(real.size), length, source.record.fs / fs * rng.uniform(0.85, 1.3)
        )[0]
        # Use the recorded episode only if its dominant frequency is above 3.8 Hz. A slower one may
        # be ventricular tachycardia, whose beats would need labels.
        if np.abs(np.fft.rfft(real)).argmax() * fs / length > 3.8:
            waves = real
    time = np.arange(length) / fs
    first = rng.uniform(-0.6, 0.8) * time[-1]
    inside = np.minimum(time - first, max(first, 0) + rng.uniform(3, 50) - time)
    share = np.clip(inside / 0.1 + 0.5, 0, 1).astype(np.float32)
    size = float(np.ptp(clean)) * log_uniform(rng, 0.04, 0.45)
    return (1 - share) * clean + share * size * unit(waves), share > 0.5


def add_atrial_waves(rng: Rng, ecg: Ecg) -> None:
    """Add synthetic atrial fibrillation or flutter waves where the ECG already has that rhythm."""
    waves = atrial_waves(rng, ecg.clean.size, ecg.fs, log_uniform(rng, 0.01, 0.2))
    ecg.clean += ecg.clean.std() * log_uniform(rng, 0.05, 0.4) * waves * ecg.where


def drop_beats(rng: Rng, ecg: Ecg) -> None:
    """Erase some beats entirely to make a pause, or leave their P waves to make an AV block."""
    beats, fs, blocked = ecg.beats, ecg.fs, not ecg.wave and rng.random() < 0.7
    first, count = rng.integers(1, beats.size - 2), rng.choice([1, 1, 1, 1, 1, 2, 4, 8])
    dropped = np.arange(first, beats.size - 1, rng.choice([1, 1, 2, 3]) if blocked else 1)[:count]
    where = np.zeros(ecg.clean.size, bool)
    early = rng.uniform(0.06, 0.11) if blocked else rng.uniform(0.25, 0.32)
    for beat in dropped:
        low = max(int(beats[beat] - early * fs), int(beats[beat - 1] + 0.1 * fs))
        high = int(beats[beat] + rng.uniform(0.6, 0.75) * (beats[beat + 1] - beats[beat]))
        ecg.clean[low:high] = np.linspace(ecg.clean[low], ecg.clean[high], max(high - low, 0))
        where[max(int(beats[beat] - 0.27 * fs), 0) : low] = not ecg.ectopic[beat]
    if blocked:
        ecg.wave, ecg.where = "p", where
    elif ecg.wave:
        ecg.wave = ""
    ecg.cut_out = beats[dropped]
    ecg.keep_beats(~np.isin(np.arange(beats.size), dropped))


def dissociated_flutter(rng: Rng, ecg: Ecg) -> None:
    """Add steady atrial flutter that is not locked to the QRS, as in AV block or with pacing."""
    if ecg.wave:
        return
    length, hertz, jitter = ecg.clean.size, rng.uniform(4, 5.8), log_uniform(rng, 0.001, 0.015)
    waves = oscillation(rng, length, ecg.fs, hertz, jitter, 1)
    harmonic = rng.uniform(0, 0.6) * unit(np.roll(waves, rng.integers(length // 100 + 1)) ** 2)
    ecg.clean = unit(ecg.clean + log_uniform(rng, 0.15, 0.8) * unit(waves + harmonic))
    ecg.wave, ecg.where = "atrial", np.ones(length, bool)


def near_asystole(rng: Rng, ecg: Ecg) -> None:
    """Keep one to six random beats, and flatten the signal between them."""
    kept = rng.permutation(ecg.beats.size) < rng.integers(1, 7)
    if ecg.wave == "ventricular" or kept.all():
        return
    time, share = np.arange(ecg.clean.size), np.zeros(ecg.clean.size, np.float32)
    joints = np.r_[-np.inf, ecg.beats[:-1] + 0.65 * np.diff(ecg.beats), np.inf]
    for beat in np.flatnonzero(kept):
        low, high = np.clip(joints[beat : beat + 2] - ecg.beats[beat], -0.35 * ecg.fs, 0.7 * ecg.fs)
        inside = np.minimum(time - ecg.beats[beat] - low, high - time + ecg.beats[beat])
        share += np.clip(inside / (0.04 * ecg.fs) + 0.5, 0, 1)
    ecg.clean, ecg.wander, ecg.wave = (
        unit(share * (ecg.clean - np.median(ecg.clean))),
        0 * ecg.wander,
        "",
    )
    ecg.keep_beats(kept)


def tachycardia(rng: Rng, ecg: Ecg) -> None:
    """Rebuild the ECG from its own usual beats, at a heart rate of 90 to 335 a minute."""
    fs, length, beats = ecg.fs, ecg.clean.size, ecg.beats
    usual = np.flatnonzero(~ecg.ectopic[1:-1]) + 1
    if ecg.wave not in ("", "atrial") or usual.size < 3:
        return
    if rng.random() < 0.4:  # all beats identical, as from a simulator
        usual = rng.choice(usual, 1)
    own_interval, interval = np.median(np.diff(beats)), 60 * fs / rng.uniform(90, FASTEST - 10)
    count = int(1.5 * length / interval)
    jitter = log_uniform(rng, 0.002, 0.25 if ecg.wave else 0.06) * rng.standard_normal(count)
    steps = interval * np.exp(jitter + log_uniform(rng, 0.002, 0.08) * curve(rng, count, 3))
    if rng.random() < 0.25:  # the tachycardia starts or stops within the clip
        steps[:: rng.choice([1, -1])][: rng.integers(count // 2)] = own_interval
    places = np.cumsum(np.maximum(steps, 60 * fs / FASTEST)) - steps[0] * rng.random()
    places = places[places < length - 1]
    # The QRS keeps its width, or narrows as a child's does. The P and T waves move closer to it.
    narrowing = min(rng.uniform(0.55, 1.3), 1)
    shortening = min(interval / own_interval, 1) ** rng.uniform(0.5, 1.1)
    if rng.random() < 0.3:  # a newborn's or a small animal's ECG, whose QRS is nearly a spike
        narrowing = rng.uniform(0.3, 0.6)
        shortening = min(shortening, narrowing * rng.uniform(1, 1.4))
    before, after = own_interval * np.array([[-0.35, -0.25], [0.5, 0.65]])
    old = np.r_[before, -0.05 * fs, 0.06 * fs, after]
    qrs = np.clip(old, *old[2:4])
    new = narrowing * qrs + shortening * (old - qrs)
    level, time, clean = ecg.clean - np.median(ecg.clean), np.arange(length), np.zeros(length)
    for place, source in zip(places, rng.choice(beats[usual], places.size), strict=True):
        near = time[max(int(place + new[0]), 0) : int(place + new[-1])]
        taper = np.interp(near - place, new, [0, 1, 1, 1, 1, 0])
        clean[near] += taper * np.interp(source + np.interp(near - place, new, old), time, level)
    ecg.clean, ecg.wander, ecg.wave = unit(filtered(clean, fs, 0.5, 1e4)), 0 * ecg.wander, ""
    ecg.beats, ecg.ectopic, ecg.cut_out = places, places < 0, places[:0]


def cut_short(rng: Rng, ecg: Ecg) -> None:
    """Put a gap or the clip's end just after an ectopic beat, which then resembles an artefact."""
    length, fs = ecg.clean.size, ecg.fs
    beats = ecg.beats[ecg.ectopic].astype(int)
    # Wide and tall beats resemble an artefact most, so they are preferred.
    energy = ndimage.uniform_filter1d(ecg.clean.astype(float), int(0.1 * fs))[beats] ** 2 + 1e-3
    beat = rng.choice(beats, p=energy / energy.sum())
    cut = min(beat + int(rng.uniform(0, 0.25) * fs) + 1, length)
    if rng.random() < 0.6:
        # Rotate the clip so that it ends at the cut. The gap that is made below then starts just
        # before the discontinuity where the old end meets the old start.
        shift = length - cut
        ecg.clean, ecg.wander = np.roll(ecg.clean, shift), np.roll(ecg.wander, shift)
        ecg.where = None if ecg.where is None else np.roll(ecg.where, shift)
        ecg.beats, ecg.cut_out = (ecg.beats + shift) % length, (ecg.cut_out + shift) % length
        order = np.argsort(ecg.beats)
        ecg.beats, ecg.ectopic = ecg.beats[order], ecg.ectopic[order]
        cut = max(shift - int(0.1 * fs), 0)
    ecg.wander[cut : cut + int(fs * log_uniform(rng, 0.2, 3))] = np.nan


def dissociate(rng: Rng, ecg: Ecg) -> None:
    """Add P waves with a rate of their own, which mimics complete AV block in a slow ECG."""
    interval = (
        rng.uniform(0.55, 1) * ecg.fs * (1 + rng.normal(0, 0.02, int(2 * ecg.clean.size / ecg.fs)))
    )
    waves = bumps(
        ecg.clean.size,
        np.cumsum(interval) - interval[0] * rng.random(),
        rng.uniform(0.017, 0.028) * ecg.fs,
    )
    ecg.clean += ecg.height * rng.uniform(0.05, 0.2) * rng.choice([-1, 1]) * waves
    ecg.wave, ecg.where = "p", waves > 0.01


def add_tall_waves(rng: Rng, ecg: Ecg) -> None:
    """Add a peaked T wave, or less often a tall P wave, to every beat."""
    interval = np.median(np.diff(ecg.beats)) / ecg.fs if ecg.beats.size > 1 else 1
    is_t = rng.random() < 0.8
    delay = (
        rng.uniform(0.22, 0.36) * min(interval, 1.2) ** 0.5 if is_t else -rng.uniform(0.12, 0.22)
    )
    width = rng.uniform(0.02, 0.05) if is_t else rng.uniform(0.018, 0.03)
    height = ecg.height * log_uniform(rng, 0.3, 3 if is_t else 1) * rng.choice([-1, 1])
    waves = bumps(ecg.clean.size, ecg.beats + delay * ecg.fs, width * ecg.fs, height)
    ecg.clean += filtered(waves, ecg.fs, 0.5, 1e4)


def pace(rng: Rng, ecg: Ecg, heights: tuple[float, float] = (0.3, 5)) -> None:
    """Add atrial or ventricular pacing spikes, or both, before all or some of the beats.

    `heights` is the range of their height, in multiples of the ECG's peak-to-peak amplitude.
    """
    height = ecg.height
    for early in ([(0.13, 0.26)], [(0.02, 0.07)], [(0.16, 0.26), (0.02, 0.07)])[rng.integers(3)]:
        paced = ecg.beats[rng.random(ecg.beats.size) < rng.choice([1, 1, 0.6])]
        width = max(log_uniform(rng, 0.0006, 0.003) * ecg.fs, 0.45)
        size = height * log_uniform(rng, *heights) * rng.choice([-1, 1])
        ecg.clean += bumps(ecg.clean.size, paced - rng.uniform(*early) * ecg.fs, width, size)
