"""The check that the channels chosen automatically contain an ECG.

A file in an unfamiliar layout can be misread: the reader may take the wrong column or the wrong
sampling rate. The chosen signals then show no heartbeat, which `quality` detects.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, Float

from ecgjax.api.calls.quality import quality_job
from ecgjax.api.jobs import Job
from ecgjax.io.datasets import DataSet
from ecgjax.io.leads import Selection, labels
from ecgjax.io.recording import Recording
from ecgjax.pipeline.quality import NO_ECG

MIN_SECONDS = 8  # a shorter ECG may have too few beats to be recognised
# A few records of noise in a hundred pass for an ECG, so a data set needs an ECG in this share of
# its records. The check stops early once that share holds and `ENOUGH_RECORDS` have an ECG.
MIN_RECORD_SHARE, ENOUGH_RECORDS = 0.2, 16
UNSHARED_BEATS_TEXT = "do not share their beats, so each was treated as a heart of its own"


class NoHeartFound(ValueError):
    """No ECG was found in the chosen signals. The output is written nevertheless."""


def applies(recording: Recording, selection: Selection) -> bool:
    """Return whether the check applies to these channels.

    It always applies if they were only guessed to be ECG. If their names say that they are ECG, at
    least one must last `MIN_SECONDS`.
    """
    chosen = (recording.channels[index] for index in selection.indices)
    return not selection.one_heart or any(len(c.samples) >= MIN_SECONDS * c.fs for c in chosen)


def has_heart(quality: Float[ArrayLike, "..."]) -> bool:
    """Return whether any value of `quality` indicates an ECG, however noisy."""
    return bool(np.any(np.asarray(quality) > NO_ECG))


def finds_heart(jobs: Iterable[Job]) -> bool:
    """Return whether any job contains an ECG, stopping at the first that does.

    The jobs must have been prepared for the method "bank".
    """
    return any(has_heart(quality_job(job)) for job in jobs)


def finds_hearts_in_data_set(jobs: Iterable[Job]) -> bool:
    """Return whether enough records contain an ECG, not counting flat or missing ones.

    The jobs must have been prepared for the method "bank", with the axes (records, leads, time).
    """
    found = checked = 0
    for job in jobs:
        highest = np.max(np.asarray(quality_job(job)), (1, 2))
        found, checked = found + np.sum(highest > NO_ECG), checked + np.sum(highest > 0)
        if found >= max(ENOUGH_RECORDS, MIN_RECORD_SHARE * checked):
            break
    return bool(found >= max(1, MIN_RECORD_SHARE * checked))


def unshared_beats_warning(recording: Recording, indices: list[int]) -> str:
    """Return the warning for channels that do not show the same beats."""
    return f"{labels(recording, indices)} {UNSHARED_BEATS_TEXT}"


def recording_error(recording: Recording, selection: Selection) -> NoHeartFound:
    """Return the error to raise for a recording in which no ECG was found."""
    others = [index for index in range(len(recording.channels)) if index not in selection.indices]
    rate = recording.channels[selection.indices[0]].fs
    return NoHeartFound(
        f"no heart was found in {labels(recording, selection.indices)}, taken for ECG at "
        f"{rate:g} Hz, so do not trust the output. Check the rate, give --heart-rate for a small "
        "animal, or choose with --leads"
        + (f" among {labels(recording, others)}" if others else "; it has no other channel")
    )


def data_set_error(dataset: DataSet) -> NoHeartFound | None:
    """Return the error to raise if no ECG is found in this data set.

    The result is None if the data set is empty or its records are too short to check.
    """
    if not dataset.size("record") or dataset.size("time") < MIN_SECONDS * dataset.fs:
        return None
    return NoHeartFound(
        f"no heart was found in most or all records of {dataset.name}, taken as "
        f"{','.join(dataset.axes)} at {dataset.fs:g} Hz, so do not trust the output. "
        "Check --variable, --axes, --fs and --leads"
    )
