"""Results on subjects and noises that were not used in training.

python -m benchmarks.unseen [PART...]

The subjects are those under ECGJAX_DATA that training/records.toml does not list.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import wfdb
from scipy import stats

import ecgjax
from benchmarks.accuracy import DENOISERS, centred, decibels, with_noise
from benchmarks.common import show
from training import noises, records, sources, targets, wrong_beats
from training.clips import Clip
from training.ecg import Ecg
from training.small_features import Feature, added_by
from training.waves import filtered, unit

ATRIAL = {"AFIB", "AFLT", "164889003", "164890007"}  # fibrillation and flutter, with SNOMED codes
SNRS = (0, 6, 12)
# Small waveform features that denoising should preserve, in mV and seconds.
SMALL_FEATURES = {
    "T alternans": Feature("bump", "alternating", 0.29, 0.05, 0.03),
    "QT variability": Feature("later", "scatter", 0.3, 0.1, 0.007),
    "QRS height with breathing": Feature("larger", "modulation", 0, 0.04, 0.06),
    "ST episode": Feature("plateau", "episode", 0.14, 0.045, -0.12),
    "one abnormal P": Feature("bump", "single", -0.17, 0.024, -0.13),
    "delta wave": Feature("bump", "single", -0.045, 0.012, 0.25),
    "notch": Feature("ripple", "steady", 0.025, 0.006, 0.07, turns=3.5),
    "pacing spike": Feature("bump", "steady", -0.06, 0.0012, 0.5),
}


@cache
def unseen(database):
    """Return the labels and the record for each record of a database that training does not use."""
    fitted = {name for side in (False, True) for _, _, name in records.names(side)}
    found = []
    for name in sorted(set(records.headers(database)) - fitted):
        comments = wfdb.rdheader(records.path_of(database, name)).comments
        labels = set(" ".join(comments).replace(",", " ").split())
        label = "ventricular" if database == "cudb" else "atrial" if labels & ATRIAL else "other"
        found += [(labels, part) for part in records.parts_of(database, label, name)]
    return found


@cache
def subjects(*databases):
    rng = np.random.default_rng(0)
    made = (sources.source_of(rng, record) for name in databases for _, record in unseen(name))
    return [source for source in made if source]


def quiet_leads(count, lead=None, label=None):
    """Return the least noisy leads of 10 s at 500 Hz, at most one per subject, and their beats."""
    found = [
        (source.own_noise[index].max() / source.power[index].mean(), source.clean[index], source)
        for number, source in enumerate(subjects("ptbxl", "chapman"))
        for index in [number % 12 if lead is None else lead]
        if source.reliable and label in (None, source.record.label)
    ]
    best = sorted(found, key=lambda row: row[0])[:count]
    return centred(np.array([row[1] for row in best])), [row[2].record.beats for row in best]


def recorded(rng, length, fs):
    """Return real noise: noisy leads of unseen subjects, minus their mean beats."""
    rows = _residuals()
    return np.concatenate([rows[i] for i in rng.integers(len(rows), size=2)])[:length]


@cache
def _residuals():
    return sources.residuals_of(subjects("ptbxl", "chapman", "cinc2011"))


# The families of noise that were not used in training.
FAMILIES = {"recorded": recorded} | noises.HELD_OUT


@cache
def noisy_leads(family):
    rng, clean = np.random.default_rng(0), np.tile(quiet_leads(96)[0], (len(SNRS), 1))
    added = np.array([unit(FAMILIES[family](rng, clean.shape[1], 500)) for _ in clean])
    levels = clean.std(-1) * 10 ** (-np.repeat(SNRS, len(clean) // len(SNRS)) / 20)
    return clean, clean + levels[:, None] * added


def gain(denoise, family):
    clean, noisy = noisy_leads(family)
    return decibels(noisy - clean, centred(denoise(noisy, 500) - clean)).mean()


def gains():
    """Print each denoiser's SNR improvement, and the coverage of `analyze`'s 95% interval."""
    table = pd.DataFrame({f: {n: gain(d, f) for n, d in DENOISERS.items()} for f in FAMILIES})
    show("Unseen subjects and noise: mean SNR gain (dB)", table.assign(mean=table.mean(axis=1)))
    for family in FAMILIES:
        clean, noisy = noisy_leads(family)
        result = ecgjax.analyze(noisy, 500)
        inside = np.abs(centred(result.signal - clean)) < 1.96 * np.asarray(result.std)
        print(f"{family}: the 95% band holds {100 * inside.mean():.1f}%")


@cache
def waves():
    """Return, for each kind of wave, the sampling rate, clips that contain it, and the wave alone.

    The kinds are the waves of atrial fibrillation or flutter, a blocked P wave (made by removing
    the QRS and T wave that follow a P wave), and ventricular fibrillation.
    """
    clean, beats = quiet_leads(24, lead=6, label="atrial")
    atrial = [
        targets.beat_to_beat_variation(filtered(x, 500, 3, 11), b, 500)[0]
        for x, b in zip(clean, beats, strict=True)
    ]
    found = {"atrial": (500, clean, filtered(np.array(atrial), 500, 3, 11))}

    clean, beats = quiet_leads(48, lead=1, label="other")
    blocked = np.zeros_like(clean)
    for row, wave, marks in zip(clean, blocked, beats, strict=True):
        beat, after = marks[len(marks) // 2 - 1 :][:2]
        low, high = beat - 40, beat + 2 * (after - beat) // 3
        row[low:high] = np.linspace(row[low], row[high], high - low)
        wave[low - 90 : low] = row[low - 90 : low] - np.linspace(row[low - 90], row[low], 90)
        wave[low - 90 : low] -= wave[low - 90 : low].mean()
    found["blocked P"] = 500, clean, blocked

    pairs = [
        (source.clean[0, 250 * start :][:7500], np.repeat(source.fibrillating[start:][:30], 250))
        for source in subjects("cudb")
        for start in range(0, source.fibrillating.size - 30, 30)
        if source.fibrillating[start:][:30].sum() >= 5
    ]
    clean, where = map(np.array, zip(*pairs, strict=True))
    return found | {"VF": (250, clean, filtered(clean, 250, 2, 12) * where)}


def share_kept(denoise, kind, snr=None):
    """Return the median fraction of a wave that `denoise` keeps; `snr` adds muscle noise."""
    fs, clean, wave = waves()[kind]
    output = denoise(clean if snr is None else with_noise(clean, "ma", snr, fs), fs)
    has_wave = wave.any(-1)  # in a fast rhythm, the next QRS can follow the T wave directly
    return np.median(
        np.sum(np.asarray(output) * wave, -1)[has_wave] / np.sum(clean * wave, -1)[has_wave]
    )


def kept():
    cases = [(kind, snr) for kind in waves() for snr in (None, 10)]
    table = {
        f"{kind}, {'noisy' if snr else 'clean'}": {
            n: share_kept(d, kind, snr) for n, d in DENOISERS.items()
        }
        for kind, snr in cases
    }
    show(
        "The median share of a wave that is kept; noisy is NSTDB's ma at 10 dB",
        pd.DataFrame(table),
        2,
    )


def feature_kept(denoise, name, noise):
    """Return the median fraction of a small waveform feature that `denoise` keeps.

    Each lead is denoised with and without the feature, in the same noise, and the difference is
    projected onto the feature. With `noise="muscle"` the noise is Gaussian, from 15 to 110 Hz, at
    6 dB. With any other value it is NSTDB's `ma` at 10 dB.
    """
    rng, (clean, beats) = np.random.default_rng(0), quiet_leads(48, label="other")
    pairs = zip(clean, beats, strict=True)
    waves = np.array(
        [added_by(rng, SMALL_FEATURES[name], lead, marks, 500) for lead, marks in pairs]
    )
    noisy = with_noise(clean, "ma", 10, 500)
    if noise == "muscle":
        band_limited = filtered(rng.normal(size=clean.shape), 500, 15, 110)
        broadband = np.array([unit(x) for x in band_limited])
        noisy = clean + broadband * clean.std(-1, keepdims=True) / 2
    marked, plain = np.split(np.asarray(denoise(np.vstack([noisy + waves, noisy]), 500)), 2)
    has_feature = waves.any(-1)
    projections = np.sum((marked - plain) * waves, -1)[has_feature]
    return np.median(projections / np.sum(waves**2, -1)[has_feature])


def signs():
    """Print how much of each small waveform feature each denoiser keeps."""

    def cell(denoise, name):
        return ", ".join(f"{feature_kept(denoise, name, noise):.2f}" for noise in ("muscle", "ma"))

    table = {name: {n: cell(d, name) for n, d in DENOISERS.items()} for name in SMALL_FEATURES}
    show("The share that is kept: in broadband noise at 6 dB, in ma at 10 dB", pd.DataFrame(table))


def trust():
    """Print how well `quality` detects bad records, and its mean on abnormal waves and on noise."""
    for database, bad, length in (("cinc2011", "unacceptable", 5000), ("cinc2017", "noisy", 9000)):
        pairs = [pair for pair in unseen(database) if pair[1].leads.shape[1] >= length]
        leads, is_bad = (
            np.array([r.leads[:, :length] for _, r in pairs]),
            np.array([bad in labels for labels, _ in pairs]),
        )
        worst = np.asarray(ecgjax.quality(leads, pairs[0][1].fs)).mean(-1).min(-1)
        statistic = stats.mannwhitneyu(worst[~is_bad], worst[is_bad]).statistic
        roc_area = statistic / (is_bad.sum() * (~is_bad).sum())
        print(f"{database}: area under the ROC curve {roc_area:.3f}, of {len(pairs)} records")
    for kind, (fs, clean, _) in waves().items():
        print(f"mean quality, {kind}: {ecgjax.quality(clean, fs).mean():.2f}")
    rng = np.random.default_rng(0)
    for name, family in (noises.FOR_TRAINING | FAMILIES).items():
        alone = np.array([family(rng, 5000, 500) for _ in range(32)])
        print(f"mean quality, {name} noise alone: {ecgjax.quality(alone, 500).mean():.2f}")


def motion():
    """Print how many beats are wrong in electrode motion, and how many `quality` fails to flag."""
    (clean, beats), rows = quiet_leads(192), {}
    for snr in (3, -3):
        noisy = with_noise(clean, "em", snr, 500)
        result, trusted = ecgjax.analyze(noisy, 500), np.asarray(ecgjax.quality(noisy, 500)) >= 0.5
        wrong = []
        for at, (output, peaks) in enumerate(
            zip(*map(np.asarray, (result.signal, result.peaks)), strict=True)
        ):
            ecg = Ecg(500, clean[at], 0 * clean[at], beats[at], beats[at] < 0)
            clip = Clip(noisy[at], ecg, noisy[at] - clean[at], snr, 0 * clean[at])
            places = wrong_beats.places(clip, output, peaks[peaks >= 0])
            wrong += [*trusted[at, places.astype(int)]]
        thousands = sum(map(len, beats)) / 1000
        rows[f"{snr} dB"] = {
            "wrong, of 1,000 beats": len(wrong) / thousands,
            "of those, at a quality of 0.5 or more": sum(wrong) / thousands,
            "per cent of the time at that quality": 100 * trusted.mean(),
        }
    show("Beats that are missed, erased or invented in electrode motion", pd.DataFrame(rows).T)


def resting():
    """Print how much recorded noise is removed between the beats of resting 12-lead ECGs."""
    chosen = [x for x in subjects("ptbxl", "chapman") if x.reliable and sources.is_steady(x)]
    chosen = [x for x in chosen if len(x.clean) == 12 + sources.MIXTURES]
    leads = np.array([x.record.leads[:12] for x in chosen])
    between = np.array([np.abs(np.c_[:5000] - x.record.beats).min(-1) > 50 for x in chosen])[
        :, None
    ]
    outputs = leads, ecgjax.denoise(leads, 500, lead_axis=1), ecgjax.denoise(leads, 500)
    before, *after = (
        filtered(np.asarray(x), 500, 20, 100, 8).var(-1, where=between) for x in outputs
    )
    together, alone = (10 * np.log10(before / x)[before > 0.015**2] for x in after)
    print(f"{together.size} leads with over 15 µV between beats, at 20 to 100 Hz")
    print(f"median dB removed: {np.median(together):.1f} together, {np.median(alone):.1f} alone")
    print(f"6 dB worse together: {np.mean(alone - together > 6):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    for part in (gains, kept, signs, trust, motion, resting):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
