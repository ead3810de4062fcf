"""A file of a kind that has not been met may be misread. Then what was chosen holds no heart."""

import numpy as np

from ecgjax.io.datasets import DataSet
from ecgjax.io.leads import Selection, labels
from ecgjax.io.recording import Channel, Recording

LEAST_SECONDS = 8  # a shorter ECG may well have too few beats to show
TRUSTED_SECONDS = 2  # of readable signal without beats, as in fibrillation


class NoHeart(ValueError):
    """What was asked for has been written all the same."""


def applies(recording: Recording, selection: Selection) -> bool:
    """Where the reader has chosen. Channels that are named as ECG must be long enough to tell."""
    chosen = (recording.channels[index] for index in selection.indices)
    return not selection.one_heart or any(len(c.samples) >= LEAST_SECONDS * c.fs for c in chosen)


def counts_or_switches(channel: Channel) -> bool:
    """The edges of a counter that wraps, or of a marker, pass for beats."""
    steps = np.diff(channel.samples[: round(LEAST_SECONDS * channel.fs)].astype(float))
    return bool(steps.size and np.isclose(steps, np.median(steps), 1e-3, 0).mean() > 0.9)


def of_recording(recording: Recording, selection: Selection) -> NoHeart:
    others = [index for index in range(len(recording.channels)) if index not in selection.indices]
    rate = recording.channels[selection.indices[0]].fs
    return NoHeart(
        f"no heart was found in {labels(recording, selection.indices)}, taken for ECG at "
        f"{rate:g} Hz, so do not trust the output. Check the rate, or choose with --leads"
        + (f" among {labels(recording, others)}" if others else "; it has no other channel")
    )


def of_data_set(dataset: DataSet) -> NoHeart | None:
    if dataset.size("time") < LEAST_SECONDS * dataset.fs:
        return None
    return NoHeart(
        f"no heart was found in any record of {dataset.name}, taken as {','.join(dataset.axes)} at "
        f"{dataset.fs:g} Hz, so do not trust the output. Check --variable, --axes, --fs and --leads"
    )
