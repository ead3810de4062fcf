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
        f"no heart was found in any record of {dataset.name}, taken as {','.join(dataset.axes)} at "
        f"{dataset.fs:g} Hz, so do not trust the output. Check --variable, --axes, --fs and --leads"
    )
