"""Clips of a heart without added noise: recorded, then varied, and given rare waves to keep."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from training.sources import Source
from training.waves import (
    Rng,
    Wave,
    atrial_waves,
    bumps,
    curve,
    filtered,
    log_uniform,
    oscillation,
    pick,
    stretch,
    unit,
)

Pool = dict[str, list[Source]]

SHORT = {
    "ptbxl": 22,
    "chapman": 24,
    "atrial": 19,
    "cinc2011": 4,
    "mitdb": 15,
    "qtdb": 10,
    "cinc2017": 3,
}
LONG = {"mitdb": 40, "qtdb": 34, "cinc2017": 16, "atrial": 4}
TOO_FAST = 320  # beats a minute; such a heart needs `heart_rate=`, and else must be left alone


@dataclass
class Heart:
    fs: float
    clean: Wave  # with a deviation of one
    wander: Wave  # its own, below 0.5 Hz; NaN after the recording's end
    beats: Float[np.ndarray, " beats"]  # in fractional samples
    ectopic: Bool[np.ndarray, " beats"]
    cut_out: Float[np.ndarray, " cut"] = field(default_factory=lambda: np.zeros(0))
    wave: str = ""  # "atrial", "p" or "ventricular", if it has such waves that no beat carries
    where: Bool[np.ndarray, " n"] | None = None  # they are

    def keep_beats(self, kept: Bool[np.ndarray, " beats"]) -> None:
        self.beats, self.ectopic = self.beats[kept], self.ectopic[kept]

    @property
    def height(self) -> float:
        return float(np.ptp(self.clean))


def heart(
    rng: Rng, pool: Pool, seconds: float, fs: float, most_hiss: float, labelled: bool
) -> Heart:
    """`most_hiss` is in dB. With `labelled`, the beats are sure, and faint ones are preferred."""
    odds = (SHORT if seconds <= 10 else LONG) | ({} if labelled else {"cudb": 5})
    mouse = fs > 200 and rng.random() < 0.02
    group = pool[rng.choice(["mitdb", "qtdb"]) if mouse else pick(rng, odds)]
    speed = rng.uniform(4.5, 10) if mouse else np.exp(np.clip(rng.normal(0.02, 0.14), -0.35, 0.5))
    made = _recorded(rng, group, round(seconds * fs), fs, speed, most_hiss, labelled)
    if made.beats.size > TOO_FAST / 60 * seconds:
        made.keep_beats(made.beats < 0)
        made.wave, made.where = "ventricular", np.isfinite(made.wander)
        return made
    if rng.random() < 0.06 and made.wave != "ventricular":
        _fibrillate(rng, made, pool)
    elif made.wave == "atrial" and rng.random() < 0.3:
        _add_atrial_waves(rng, made)
    elif made.beats.size > 4 and rng.random() < (0.08 if made.wave else 0.24):
        _drop_beats(rng, made)
    elif not made.wave and made.beats.size < 0.85 * seconds and rng.random() < 0.1:
        _dissociate(rng, made)
    if rng.random() < (0.1 if labelled else 0.03):
        _add_tall_waves(rng, made)
    if rng.random() < 0.18:  # as a monitor's own filter leaves it
        made.clean = filtered(made.clean, fs, 0, rng.uniform(14, 45), rng.choice([2, 4, 8]))
    if rng.random() < 0.08:  # and its high-pass, which may be far above the diagnostic 0.5 Hz
        made.clean, made.wander = (
            filtered(made.clean, fs, rng.uniform(1, 8), 1e4, 2),
            0 * made.wander,
        )
    if rng.random() < 0.05:
        pace(rng, made)
    size = (made.clean.std() + 1e-9) * rng.choice([-1, 1])
    made.clean, made.wander = (made.clean - made.clean.mean()) / size, made.wander / size
    return made


def _recorded(
    rng: Rng,
    group: list[Source],
    length: int,
    fs: float,
    speed: float,
    most_hiss: float,
    labelled: bool,
) -> Heart:
    for attempt in range(1000):
        source = group[rng.integers(len(group))]
        record, available = source.record, source.clean.shape[1]
        if (labelled and not source.sure) or available / record.fs < 0.9 * length / fs:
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
        hiss = source.hiss[:, part].max(-1) / (source.power[:, part].mean(-1) + 1e-9)
        # Fibrillation waves count as hiss in part. A few tries later, any clip has to do.
        allowed = most_hiss + attempt / 10 + {"atrial": 2, "ventricular": 6}.get(record.label, 0)
        if (quiet := np.flatnonzero((hiss > 0) & (hiss < 10 ** (allowed / 10)))).size:
            break
    lead = rng.choice(quiet)
    if rng.random() < (0.3 if labelled else 0.3 * (record.label == "atrial")):
        some = rng.choice(quiet, 6)
        lead = some[np.minimum(source.faintness[some], 4).argmax()]
    clean, step = stretch(source.clean[lead], start, length, step)
    index = start + (np.arange(length) * step).astype(int)
    wander = np.zeros(length, np.float32)
    if rng.random() < 0.3:
        wander = record.leads[lead].take(index, mode="clip") - source.clean[lead].take(
            index, mode="clip"
        )
    wander[index >= available] = np.nan
    made = Heart(fs, clean, wander, (record.beats - start) / step, record.ectopic)
    made.keep_beats((made.beats >= 0) & (made.beats < length - 1))
    if source.fibrillating[part].any():
        made.wave, made.where = (
            "ventricular",
            source.fibrillating.take((index / record.fs).astype(int), mode="clip"),
        )
        made.keep_beats(~made.where[made.beats.astype(int)])
    elif record.atrial[start : start + span].any():
        made.wave, made.where = "atrial", record.atrial.take(index, mode="clip")
    return made


def _fibrillate(rng: Rng, made: Heart, pool: Pool) -> None:
    made.clean, where = fibrillating(rng, made.clean, made.fs, pool)
    made.wave, made.where = "ventricular", where
    made.keep_beats(~where[made.beats.astype(int)])


def fibrillating(
    rng: Rng, clean: Wave, fs: float, pool: Pool
) -> tuple[Wave, Bool[np.ndarray, " n"]]:
    """Ventricular flutter or fibrillation takes over, for some seconds or throughout; and where."""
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
        # A slower wave may be a tachycardia, whose beats would count.
        if np.abs(np.fft.rfft(real)).argmax() * fs / length > 3.8:
            waves = real
    time = np.arange(length) / fs
    first = rng.uniform(-0.6, 0.8) * time[-1]
    inside = np.minimum(time - first, max(first, 0) + rng.uniform(3, 50) - time)
    share = np.clip(inside / 0.1 + 0.5, 0, 1).astype(np.float32)
    size = float(np.ptp(clean)) * log_uniform(rng, 0.04, 0.45)
    return (1 - share) * clean + share * size * unit(waves), share > 0.5


def _add_atrial_waves(rng: Rng, made: Heart) -> None:
    waves = atrial_waves(rng, made.clean.size, made.fs, log_uniform(rng, 0.01, 0.2))
    made.clean += made.clean.std() * log_uniform(rng, 0.05, 0.4) * waves * made.where


def _drop_beats(rng: Rng, made: Heart) -> None:
    """A pause, in which the P waves stop too; or a block, in which they go on."""
    beats, fs, blocked = made.beats, made.fs, not made.wave and rng.random() < 0.7
    first, count = rng.integers(1, beats.size - 2), rng.choice([1, 1, 1, 1, 1, 2, 4, 8])
    dropped = np.arange(first, beats.size - 1, rng.choice([1, 1, 2, 3]) if blocked else 1)[:count]
    where = np.zeros(made.clean.size, bool)
    early = rng.uniform(0.06, 0.11) if blocked else rng.uniform(0.25, 0.32)
    for beat in dropped:
        low = max(int(beats[beat] - early * fs), int(beats[beat - 1] + 0.1 * fs))
        high = int(beats[beat] + rng.uniform(0.6, 0.75) * (beats[beat + 1] - beats[beat]))
        made.clean[low:high] = np.linspace(made.clean[low], made.clean[high], max(high - low, 0))
        where[max(int(beats[beat] - 0.27 * fs), 0) : low] = not made.ectopic[beat]
    if blocked:
        made.wave, made.where = "p", where
    elif made.wave:
        made.wave = ""
    made.cut_out = beats[dropped]
    made.keep_beats(~np.isin(np.arange(beats.size), dropped))


def flutter_beside(rng: Rng, made: Heart) -> None:
    """Steady flutter that the ventricles do not follow, as in a block or under a pacemaker."""
    if made.wave:
        return
    length, hertz, wobble = made.clean.size, rng.uniform(4, 5.8), log_uniform(rng, 0.001, 0.015)
    waves = oscillation(rng, length, made.fs, hertz, wobble, 1)
    harmonic = rng.uniform(0, 0.6) * unit(np.roll(waves, rng.integers(length // 100 + 1)) ** 2)
    made.clean = unit(made.clean + log_uniform(rng, 0.15, 0.8) * unit(waves + harmonic))
    made.wave, made.where = "atrial", np.ones(length, bool)


def nearly_still(rng: Rng, made: Heart) -> None:
    """Asystole, but for a few beats."""
    kept = rng.permutation(made.beats.size) < rng.integers(1, 7)
    if made.wave == "ventricular" or kept.all():
        return
    time, share = np.arange(made.clean.size), np.zeros(made.clean.size, np.float32)
    joints = np.r_[-np.inf, made.beats[:-1] + 0.65 * np.diff(made.beats), np.inf]
    for beat in np.flatnonzero(kept):
        low, high = np.clip(
            joints[beat : beat + 2] - made.beats[beat], -0.35 * made.fs, 0.7 * made.fs
        )
        inside = np.minimum(time - made.beats[beat] - low, high - time + made.beats[beat])
        share += np.clip(inside / (0.04 * made.fs) + 0.5, 0, 1)
    made.clean, made.wander, made.wave = (
        unit(share * (made.clean - np.median(made.clean))),
        0 * made.wander,
        "",
    )
    made.keep_beats(kept)


def racing(rng: Rng, made: Heart) -> None:
    """A tachycardia, which the databases hardly have, built from this heart's own beats."""
    fs, length, beats = made.fs, made.clean.size, made.beats
    usual = np.flatnonzero(~made.ectopic[1:-1]) + 1
    if made.wave not in ("", "atrial") or usual.size < 3:
        return
    if rng.random() < 0.3:  # as alike as a simulator's
        usual = rng.choice(usual, 1)
    was, interval = np.median(np.diff(beats)), 60 * fs / rng.uniform(90, 275)
    count = int(1.5 * length / interval)
    wobble = log_uniform(rng, 0.002, 0.25 if made.wave else 0.06) * rng.standard_normal(count)
    steps = interval * np.exp(wobble + log_uniform(rng, 0.002, 0.08) * curve(rng, count, 3))
    if rng.random() < 0.25:  # it starts or stops
        steps[:: rng.choice([1, -1])][: rng.integers(count // 2)] = was
    places = np.cumsum(np.maximum(steps, 0.21 * fs)) - steps[0] * rng.random()
    places = places[places < length - 1]
    # The QRS keeps its width, or narrows as a child's does. The P and T waves close up.
    narrow, close = min(rng.uniform(0.55, 1.3), 1), min(interval / was, 1) ** rng.uniform(0.5, 0.9)
    if rng.random() < 0.3:  # a newborn's or a small animal's, whose QRS is nearly a spike
        narrow = rng.uniform(0.3, 0.6)
        close = min(close, narrow * rng.uniform(1, 1.4))
    old = np.array([-0.35 * was, -0.25 * was, -0.05 * fs, 0.06 * fs, 0.5 * was, 0.65 * was])
    qrs = np.clip(old, *old[2:4])
    new = narrow * qrs + close * (old - qrs)
    level, time, clean = made.clean - np.median(made.clean), np.arange(length), np.zeros(length)
    for place, source in zip(places, rng.choice(beats[usual], places.size), strict=True):
        near = time[max(int(place + new[0]), 0) : int(place + new[-1])]
        taper = np.interp(near - place, new, [0, 1, 1, 1, 1, 0])
        clean[near] += taper * np.interp(source + np.interp(near - place, new, old), time, level)
    made.clean, made.wander, made.wave = unit(filtered(clean, fs, 0.5, 1e4)), 0 * made.wander, ""
    made.beats, made.ectopic, made.cut_out = places, places < 0, places[:0]


def cut_short(rng: Rng, made: Heart) -> None:
    """A gap, or the clip's end, comes just after an ectopic beat, which then looks like a jolt."""
    length, fs = made.clean.size, made.fs
    beats = made.beats[made.ectopic].astype(int)
    # The widest and tallest look most like one.
    bulk = ndimage.uniform_filter1d(made.clean.astype(float), int(0.1 * fs))[beats] ** 2 + 1e-3
    cut = min(rng.choice(beats, p=bulk / bulk.sum()) + int(rng.uniform(0, 0.25) * fs) + 1, length)
    if rng.random() < 0.6:
        # What follows the cut goes to the front, and the gap hides the seam.
        shift = length - cut
        made.clean, made.wander = np.roll(made.clean, shift), np.roll(made.wander, shift)
        made.where = None if made.where is None else np.roll(made.where, shift)
        made.beats, made.cut_out = (made.beats + shift) % length, (made.cut_out + shift) % length
        order = np.argsort(made.beats)
        made.beats, made.ectopic = made.beats[order], made.ectopic[order]
        cut = max(shift - int(0.1 * fs), 0)
    made.wander[cut : cut + int(fs * log_uniform(rng, 0.2, 3))] = np.nan


def _dissociate(rng: Rng, made: Heart) -> None:
    """Complete block: P waves at a pace of their own, beside a slow heart."""
    interval = (
        rng.uniform(0.55, 1)
        * made.fs
        * (1 + rng.normal(0, 0.02, int(2 * made.clean.size / made.fs)))
    )
    waves = bumps(
        made.clean.size,
        np.cumsum(interval) - interval[0] * rng.random(),
        rng.uniform(0.017, 0.028) * made.fs,
    )
    made.clean += made.height * rng.uniform(0.05, 0.2) * rng.choice([-1, 1]) * waves
    made.wave, made.where = "p", waves > 0.01


def _add_tall_waves(rng: Rng, made: Heart) -> None:
    """A peaked T wave, or less often a tall P wave."""
    interval = np.median(np.diff(made.beats)) / made.fs if made.beats.size > 1 else 1
    is_t = rng.random() < 0.8
    delay = (
        rng.uniform(0.22, 0.36) * min(interval, 1.2) ** 0.5 if is_t else -rng.uniform(0.12, 0.22)
    )
    width = rng.uniform(0.02, 0.05) if is_t else rng.uniform(0.018, 0.03)
    height = made.height * log_uniform(rng, 0.3, 3 if is_t else 1) * rng.choice([-1, 1])
    waves = bumps(made.clean.size, made.beats + delay * made.fs, width * made.fs, height)
    made.clean += filtered(waves, made.fs, 0.5, 1e4)


def pace(rng: Rng, made: Heart, heights: tuple[float, float] = (0.3, 5)) -> None:
    """Add a pacemaker's spikes, of so many times the heart's height."""
    height = made.height
    for early in ([(0.13, 0.26)], [(0.02, 0.07)], [(0.16, 0.26), (0.02, 0.07)])[rng.integers(3)]:
        paced = made.beats[rng.random(made.beats.size) < rng.choice([1, 1, 0.6])]
        width = max(log_uniform(rng, 0.0006, 0.003) * made.fs, 0.45)
        size = height * log_uniform(rng, *heights) * rng.choice([-1, 1])
        made.clean += bumps(made.clean.size, paced - rng.uniform(*early) * made.fs, width, size)
