"""A file of a kind that has not been met may be misread. Then what was chosen holds no heart."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Float

from ecgjax.api.calls.quality import quality_job
from ecgjax.api.jobs import Job
from ecgjax.io.datasets import DataSet
from ecgjax.io.leads import Selection, labels
from ecgjax.io.recording import Recording
from ecgjax.pipeline.quality import NO_ECG

MIN_SECONDS = 8  # a shorter ECG may well have too few beats to show
APART = "do not share their beats, so each was treated as a heart of its own"


class NoHeart(ValueError):
    """What was asked for has been written all the same."""


def applies(recording: Recording, selection: Selection) -> bool:
    """Where the reader has chosen. Channels that are named as ECG must be long enough to tell."""
    chosen = (recording.channels[index] for index in selection.indices)
    return not selection.one_heart or any(len(c.samples) >= MIN_SECONDS * c.fs for c in chosen)


def has_heart(trust: Float[ArrayLike, "..."]) -> bool:
    """By the signals' `quality`."""
    return bool(np.any(np.asarray(trust) > NO_ECG))


def finds_heart(jobs: Iterable[Job]) -> bool:
    """It stops at the first job that has one. The jobs are of the method "bank"."""
    return any(has_heart(quality_job(job)) for job in jobs)


def told_apart(recording: Recording, indices: list[int]) -> str:
    return f"{labels(recording, indices)} {APART}"


def of_recording(recording: Recording, selection: Selection) -> NoHeart:
    others = [index for index in range(len(recording.channels)) if index not in selection.indices]
    rate = recording.channels[selection.indices[0]].fs
    return NoHeart(
        f"no heart was found in {labels(recording, selection.indices)}, taken for ECG at "
        f"{rate:g} Hz, so do not trust the output. Check the rate, give --heart-rate for a small "
        "animal, or choose with --leads"
        + (f" among {labels(recording, others)}" if others else "; it has no other channel")
    )


def of_data_set(dataset: DataSet) -> NoHeart | None:
    if not dataset.size("record") or dataset.size("time") < MIN_SECONDS * dataset.fs:
        return None
    return NoHeart(
        f"no heart was found in any record of {dataset.name}, taken as {','.join(dataset.axes)} at "
        f"{dataset.fs:g} Hz, so do not trust the output. Check --variable, --axes, --fs and --leads"
    )
