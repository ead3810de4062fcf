"""Training the two networks of `bank`, the default method, from end to end.

The network "pairs" weights similar beats to make each beat's template. The network "gains" weighs
the measurement against that template. The terms of this module are:

- clip: a few seconds of one lead with noise added. Its kind, an entry of `KINDS`, says which noise
  it gets and how its ECG is changed.
- error: the denoised clip minus the clean one. The loss is its power in dB plus penalties.
- small feature: a low-amplitude detail, such as T-wave alternans or a notch, that is added to the
  clean ECG and that the denoiser should keep.
- wave: a waveform that belongs to no beat, namely atrial fibrillation or flutter ("atrial"), a P
  wave without a QRS ("p"), or ventricular fibrillation or flutter ("ventricular").
- `earlier`: the weights that were trained before, here those of the beat detector.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api import jobs
from ecgjax.conditioning.bands import CORE_BANDS
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.hints import unfused
from ecgjax.learned.gains import INPUTS, OUTPUTS, PATCH
from ecgjax.pipeline import filtering, single_leads
from ecgjax.pipeline.plan import Shared
from ecgjax.pipeline.single_leads import SplitLead, decibels
from training import clips, mixed_beats, networks, noises, rhythms
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.sources import only_from, sources
from training.targets import Targets, targets_of
from training.waves import Rng, Wave, curve, pick, unit

# The shapes of batches: (sampling rate in Hz, seconds in a clip, number of clips). Each shape needs
# its own compiled program, so there are few.
SHAPES = ((360, 10, 24), (128, 30, 9), (500, 10, 20), (250, 30, 9), (250, 10, 24))
# Batches cycle through these entries: an index into `SHAPES`, and whether the batch trains "pairs"
# as well as "gains". The two that do are slower. They are adjacent so that the training loop, which
# computes two batches at a time, runs them together.
BATCH_CYCLE = ((0, True), (1, True), (2, False), (3, False), (0, False), (2, False), (1, False))
BATCH_CYCLE += ((4, False), (2, False), (1, False), (0, False), (3, False), (2, False), (0, False))
# An error level, in dB below the ECG's power. In a clip with an SNR above 15 dB, each dB by which
# the error exceeds both this level and the added noise counts four times in the loss.
HARM_THRESHOLD = 34
# The dB added to the loss for erasing a wave.
WAVE_PENALTIES = {"atrial": 4.5, "p": 10, "ventricular": 8}
# The loss rewards a larger small feature in the output, until it exceeds its true size by this
# share.
OVERSHOOT = 0.5
HIGH_BAND_WEIGHT = 0.11  # the loss weight of the error, in dB, between beats and above about 15 Hz
# These three set the penalty for erased and invented beats. The error's change over 50 ms is
# measured in QRS heights, and its excess over `LARGE_ERROR` is squared and integrated over time.
LARGE_ERROR = 0.3
ONE_WRONG_BEAT = 0.02  # that integral, in seconds, for one erased or invented QRS
WRONG_BEAT_WEIGHT = 1.5  # the penalty in dB is this times log(1 + integral / ONE_WRONG_BEAT)


def _recorded_muscle(rng: Rng, length: int, fs: float) -> Wave:
    return unit(noises.nstdb(rng, length, fs, "ma"))


def _muscle_bursts(rng: Rng, length: int, fs: float) -> Wave:
    """Return synthetic or recorded muscle noise whose amplitude varies slowly at random."""
    noise = rng.choice([noises.muscle, _recorded_muscle, noises.residual])(rng, length, fs)
    return unit(noise * np.exp(rng.uniform(0, 1.2) * curve(rng, length, int(length / fs / 2))))


def _white_to_pink(rng: Rng, length: int, fs: float) -> Wave:
    return unit(noises.power_law(rng, length, fs, rng.choice([0, rng.uniform(-0.3, 1.2)])))


def _any_of(**weights: int) -> noises.Family:
    """Return a noise generator that picks from `noises.FOR_TRAINING` with these weights."""
    return partial(noises.any_noise, weights=weights, varied=True)


class Kind(NamedTuple):
    """The settings for one kind of clip. Most are passed to `clips.clip`."""

    sampling_weight: float  # how often this kind is drawn, relative to the other kinds
    noise: noises.Family
    # The range of SNRs in dB; None for that of `clips.clip`.
    snrs: tuple[float, float] | None = None
    with_feature: float = 0.3  # the probability of adding a small feature
    # The dB added to the loss for erasing the small feature. The kinds with muscle noise set it
    # higher, since muscle noise cannot mimic a small feature, whereas motion can.
    feature_penalty: float = 2
    # The limit on the noise already in the record, in dB relative to its ECG.
    own_noise: float | None = None
    cut_short: float = 0.4  # the probability of a gap or the clip's end just after an ectopic beat
    database: str | None = None  # the database that its ECGs come from; None for all
    # The probability that `mixed_beats.mix` changes some beats' shape or size.
    mixed_beats: float = 0.02


# The sampling weights of the noises in the kind "any noise", by key in `noises.FOR_TRAINING`.
EVERY_NOISE = noises.BROADER_WEIGHTS | {"white": 9, "pink": 7, "em": 24, "bw": 6, "impulses": 12}
EVERY_NOISE |= {"residual": 24, "transients": 15}
KINDS = {
    "any noise": Kind(56, _any_of(**EVERY_NOISE)),
    "heavy noise": Kind(13, _any_of(em=4, ma=3, bw=2, residual=1), (-12, 3)),
    "ectopic beats in motion": Kind(5, _any_of(em=5, motion=1), (-7, 6), 0, mixed_beats=0.3),
    "walking": Kind(9, _any_of(periodic=5, motion=3, shaped=1, residual=1), (0, 16)),
    "faint motion": Kind(12, _any_of(em=5, ma=3, residual=2, shaped=1), (10, 22)),
    "faint muscle noise": Kind(11, _muscle_bursts, (12, 27)),
    "nearly as recorded": Kind(10, _any_of(white=5, pink=4, tones=3), (16, 25), own_noise=-14),
    # Without this kind, the network takes white noise for muscle noise, and keeps its low
    # frequencies as if they were a small feature.
    "white or pink noise": Kind(6, _white_to_pink, (0, 15), feature_penalty=3),
    # Without this kind, the network removes a wide beat that the detector misses, as an artefact.
    "a beat cut short": Kind(6, _any_of(white=2, ma=1), (18, 70), 0, cut_short=1, database="mitdb"),
    "clean ectopic beats": Kind(2, _any_of(white=1), (40, 90), 0, mixed_beats=0.7),
    # Without this kind, the network keeps a large artefact in a clean lead, as if it were a beat.
    "an isolated artefact": Kind(9, _any_of(transients=4, impulses=2, residual=3), (-2, 14), 0.1),
    "a feature in made muscle noise": Kind(28, partial(noises.muscle, lowest=9), (3, 13), 1, 13),
    "a feature in recorded muscle noise": Kind(14, _recorded_muscle, (7, 17), 1, 13),
}
# The sampling weights of changes to a clip's rhythm. None leaves the rhythm as it is.
RHYTHM_WEIGHTS = {None: 84, rhythms.near_asystole: 3, rhythms.dissociated_flutter: 3}
RHYTHM_WEIGHTS |= {rhythms.tachycardia: 10}
DROPOUTS = 0.2  # the probability that a clip gets one to five gaps of up to 3 s


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    grid: Grid = field(metadata={"static": True})
    # The clips split into templates and residuals, as "gains" needs them. Until the templates are
    # made, this holds the fitted model and the noisy signals instead.
    leads: SplitLead | tuple[filtering.Fit, Array]
    targets: Targets
    trains_templates: bool = field(metadata={"static": True})  # whether "pairs" is trained too


class Losses(NamedTuple):
    """The terms of one clip's loss, which are summed."""

    error: Array  # the error's power in dB, with more weight around ectopic and removed beats
    # The penalty for error between beats above about 15 Hz, where muscle noise lies.
    high_band: Array
    wrong_beats: Array  # the penalty for errors as large and steep as an erased or invented QRS
    harm: Array  # the penalty for changing a nearly clean clip by more than its noise
    beats: Array  # the penalty for QRS complexes that shrink, and for a bias of the mean beat
    waves: Array  # the penalty for the share of a wave that the output loses
    features: Array  # the penalty for the share of the small feature that the output loses
    band: Array  # the pinball loss that calibrates the predicted 95% interval of the error


def fitted(
    noisy: Float[np.ndarray, "clips *leads n"], fs: float, earlier: Earlier
) -> tuple[Grid, filtering.Fit, Array]:
    """Condition the clips and detect their beats, with the detector in `earlier`.

    Return the sampling grid, the fitted model and the signals, with one row for each clip.
    """
    job = jobs.prepare(noisy, fs, "bank", {"lead_axis": 1 if noisy.ndim == 3 else None})
    shared = Shared(None, {"detector": earlier["detector"]})
    return (
        job.plan.grid,
        filtering.fit(job.signals, None, plan=job.plan, shared=shared),
        job.signals,
    )


def _clip(rng: Rng, seconds: int, fs: int) -> tuple[Wave, Targets]:
    """Return the noisy samples of a clip of a random kind, and the targets for its loss."""
    kind = KINDS[pick(rng, {name: kind.sampling_weight for name, kind in KINDS.items()})]
    made = clips.clip(
        rng,
        only_from(kind.database) if kind.database else sources(False),
        seconds,
        fs,
        snr=kind.snrs and rng.uniform(*kind.snrs),
        family=kind.noise,
        change=mixed_beats.mix if rng.random() < kind.mixed_beats else pick(rng, RHYTHM_WEIGHTS),
        with_feature=kind.with_feature,
        own_noise=kind.own_noise,
        dropouts=DROPOUTS,
        cut_short=kind.cut_short,
    )
    penalties = WAVE_PENALTIES | {"feature": kind.feature_penalty}
    return made.noisy, targets_of(made, penalties, OVERSHOOT)


def draw(earlier: Earlier, rng: Rng, index: int) -> Batch:
    """Return the random batch with this index, without its templates."""
    shape, trains_templates = BATCH_CYCLE[index % len(BATCH_CYCLE)]
    fs, seconds, count = SHAPES[shape]
    noisy, targets = zip(*(_clip(rng, seconds, fs) for _ in range(count)), strict=True)
    grid, *given = fitted(np.array(noisy), fs, earlier)
    return Batch(grid, (*given,), jax.tree.map(lambda *x: np.array(x), *targets), trains_templates)


def with_templates(weights: Networks, batch: Batch) -> Batch:
    """Return the batch with its templates computed, so that several steps can reuse them.

    A batch that trains "pairs" is returned as it is, since its templates must be differentiated.
    """
    if batch.trains_templates:
        return batch
    leads = single_leads.split_all(*batch.leads, pairs=weights["pairs"], grid=batch.grid)
    return replace(batch, leads=leads)


def _losses(grid: Grid, weights: Networks, lead: Any, targets: Targets) -> Losses:
    """Denoise one clip, and return the terms of its loss."""
    if not isinstance(lead, SplitLead):
        lead = single_leads.split(*lead, pairs=weights["pairs"], grid=grid)
    error, band = unfused(
        partial(SplitLead.errors, grid=grid), lead, weights["gains"], targets.clean
    )

    # Differences over 50 ms suppress slow errors, so removing baseline wander is not penalised
    # here.
    lag = round(0.05 * grid.fs)
    differences = error[lag:] - error[:-lag]
    change = decibels(jnp.mean(differences**2) / 2)
    allowed = -jnp.minimum(targets.snr + 1, HARM_THRESHOLD)
    harm = 3 * jax.nn.softplus(change - allowed) * (targets.snr > 15)

    excess = jax.nn.relu(jnp.abs(differences) / targets.qrs_height - LARGE_ERROR)
    wrong_beats = WRONG_BEAT_WEIGHT * jnp.log1p(excess @ excess / (ONE_WRONG_BEAT * grid.fs))

    # A second difference high-passes the error. It is measured only between beats, since the far
    # larger error within QRS complexes would hide the noise that remains there.
    step = round(grid.fs / 64)
    curvature = error[2 * step :] - 2 * error[step:-step] + error[: -2 * step]
    between = targets.between_beats[step:-step]
    high_band = HIGH_BAND_WEIGHT * decibels(between @ curvature**2 / (6 * between.sum() + 1))

    at_beats = error[targets.around_beats]
    shrunk = (at_beats * targets.qrs).sum(-1)
    bias = jnp.var(targets.is_beat @ at_beats / (targets.is_beat.sum() + 1))
    beats = 12 * targets.beat_weight @ jnp.clip(shrunk - 0.2, 0, 0.8) ** 2
    beats += 0.4 * decibels(bias + 3e-4)

    lost = (error * targets.wave).reshape(len(targets.penalty), -1).sum(-1)
    waves = targets.penalty @ jnp.clip(lost - 0.02, 0, 1.2)
    features = targets.feature_penalty * jnp.clip(error @ targets.feature, -targets.overshoot, 1.5)
    weighted = targets.emphasis @ error**2 / (targets.emphasis @ lead.valid + 1e-6)
    return Losses(decibels(weighted), high_band, wrong_beats, harm, beats, waves, features, band)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    """Return the batch's mean of each term of `Losses`. The decorator adds their sum's gradient."""
    losses = jax.vmap(partial(_losses, batch.grid, weights))(batch.leads, batch.targets)
    return jnp.stack(losses).mean(-1)


@stage
def _errors(
    model: filtering.Fit, noisy: Array, clean: Array, *, weights: Networks, grid: Grid
) -> Array:
    """Denoise each clip, and return the variance of its error."""
    lead = single_leads.split(model, noisy, pairs=weights["pairs"], grid=grid)
    return lead.errors(weights["gains"], clean, grid).centred.var()


def validate(earlier: Earlier, weights: Networks) -> str:
    """Return a line with the SNR gain in each noise, on held-out records at an SNR of 5 dB."""
    (fs, seconds, count), rng = SHAPES[0], np.random.default_rng(0)
    ecgs = [clips.clip(rng, sources(True), seconds, fs).ecg for _ in range(2 * count)]
    report = []
    for name, family in (noises.HELD_OUT | noises.FOR_TRAINING).items():
        errors = []
        for clean in np.reshape([ecg.clean for ecg in ecgs], (-1, count, fs * seconds)):
            noise = np.array([unit(family(rng, fs * seconds, fs)) for _ in clean]) * 10 ** (-5 / 20)
            grid, *given = fitted(clean + noise, fs, earlier)
            errors += [_errors(*given, clean, weights=weights, grid=grid)]
        report += [f"{name} {-5 - 10 * np.log10(errors).mean():.1f}"]
    return ", ".join(report)


def start(rng: Rng) -> Networks:
    """Return random initial weights for "gains" and "pairs"."""
    unet = networks.new_unet(rng, INPUTS, OUTPUTS, 1, [(48, 3, 1, 1), (64, 3, 1, 2), (96, 3, 1, 1)])
    unet |= networks.new_layer(rng, "direct", INPUTS, OUTPUTS, 0.02)
    unet["head.bias"] += np.tile([*[0] * (CORE_BANDS + 1), *[0.7] * CORE_BANDS, -0.7], PATCH)
    pairs = networks.new_layer(rng, "taker", 17, 8, 0.5)
    pairs |= networks.new_layer(rng, "giver", 17, 8, 0.5)
    pairs["pairs"] = networks.new_layer(rng, "pairs", 13, 8)["pairs"]
    pairs["score"] = networks.new_layer(rng, "score", 8, 4, 0.2)["score"]
    return {"gains": unet, "pairs": pairs}


def training_run(earlier: Earlier) -> TrainingRun:
    drawn, report = partial(draw, earlier), partial(validate, earlier)
    return TrainingRun(
        start, drawn, gradient, report, 220_000, 2.5e-3, uses=3, prepare=with_templates
    )
