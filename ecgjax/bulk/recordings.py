"""Denoising and quality estimation for a recording of any length, in bounded memory."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ecgjax.api import arguments, jobs, offsets, padding
from ecgjax.api.calls import denoising
from ecgjax.api.calls.quality import quality_job
from ecgjax.filters.params import Params
from ecgjax.io.leads import Selection
from ecgjax.io.recording import Recording, allocate, release, spans
from ecgjax.methods.status import Status, over_windows
from ecgjax.pipeline.quality import STEP_RATE, TRUSTED
from ecgjax.windows import Windows

BLOCK_WINDOWS = 256  # the windows in a block, summed over its leads

Spans = Float[np.ndarray, "spans 2"]  # start and end, in seconds


class Block(NamedTuple):
    """A section of the channels that have one sampling rate and length.

    Consecutive blocks overlap. The whole block is filtered, but only the part that comes out as it
    would from the whole recording is kept.
    """

    indices: list[int]  # of the channels in the recording
    job: jobs.Job
    kept: slice  # the samples to keep, as positions in the recording
    inner: slice  # the same samples, as positions in the block


def denoise_recording(
    recording: Recording,
    selection: Selection,
    params: Params,
    options: arguments.Options,
    advance: Callable[[float], None],
) -> tuple[Recording, dict[int, Status]]:
    """Return the recording with the selected channels denoised, and the status of each by index.

    `advance` is called with increments of progress that sum to 1.
    """
    channels = list(recording.channels)
    outputs = {index: allocate(len(channels[index].samples)) for index in selection.indices}
    codes: dict[int, list[int]] = {index: [] for index in selection.indices}
    total = sum(map(len, outputs.values()))
    for block in blocks_of(recording, selection, params.method, options):
        clean, status = map(np.asarray, denoising.denoise_job(block.job, params))
        for index, row, code in zip(block.indices, clean[:, block.inner], status, strict=True):
            outputs[index][block.kept] = row
            codes[index].append(code)
            advance(row.size / total)
    for index, samples in outputs.items():
        channels[index] = dataclasses.replace(channels[index], samples=samples, quantisation=None)
    statuses = {i: Status(over_windows(np.reshape(c, (1, -1, 1))).item()) for i, c in codes.items()}
    extras = recording.extras | {"filtered": selection.indices}
    return dataclasses.replace(recording, channels=tuple(channels), extras=extras), statuses


def untrusted_spans(
    recording: Recording, selection: Selection, options: arguments.Options
) -> dict[int, Spans]:
    """Return the spans where the quality is below 0.5, by the index of each selected channel."""
    edges: dict[int, set[int]] = {index: set() for index in selection.indices}
    for block in blocks_of(recording, selection, "bank", options):
        quality = np.asarray(quality_job(block.job))[:, block.inner]
        for index, row in zip(block.indices, quality, strict=True):
            # A span that crosses a block boundary ends in one block and starts in the next at the
            # same sample. The symmetric difference removes both of those edges.
            changes = np.diff(row < TRUSTED, prepend=False, append=False)
            edges[index] ^= set(block.kept.start + np.flatnonzero(changes))
    return {
        i: _merge_close_spans(np.reshape(sorted(at), (-1, 2)) / recording.channels[i].fs)
        for i, at in edges.items()
    }


def _merge_close_spans(found: Spans) -> Spans:
    """Merge spans that are less than one step of the quality estimate apart.

    Otherwise a quality that fluctuates around 0.5 would split a span into many fragments.
    """
    short_gaps = np.flatnonzero(found[1:, 0] - found[:-1, 1] < 1 / STEP_RATE)
    return np.delete(found.ravel(), np.r_[2 * short_gaps + 1, 2 * short_gaps + 2]).reshape(-1, 2)


def by_rate(recording: Recording, selection: Selection) -> dict[tuple[float, int], list[int]]:
    """Group the indices of the selected channels by their sampling rate and length."""
    groups: dict[tuple[float, int], list[int]] = {}
    for index in selection.indices:
        channel = recording.channels[index]
        groups.setdefault((channel.fs, len(channel.samples)), []).append(index)
    return groups


def blocks_of(
    recording: Recording, selection: Selection, method: str, options: arguments.Options
) -> Iterator[Block]:
    """Yield the selected channels in overlapping blocks, each prepared for `method`."""
    channels = recording.channels
    if selection.one_heart:
        options = options | {"lead_axis": 0}
    time_scale = arguments.time_scale_of(options.get("heart_rate", arguments.HUMAN_HEART_RATE))
    for (fs, length), indices in by_rate(recording, selection).items():
        windows = Windows(
            length, arguments.rate_for(method, arguments.check_rate(fs, time_scale)) / time_scale
        )
        recorded = np.array([_nonzero_extent(channels[index].samples) for index in indices])
        for whole, kept in windows.blocks(max(BLOCK_WINDOWS // len(indices), 8)):
            signals = np.stack([channels[index].samples[whole] for index in indices])
            job = jobs.prepare(signals, fs, method, options).on_host()
            if signals.shape[-1] < length:
                zeros = padding.in_block(signals, whole.start, recorded, length, windows.fs)
                job = _with_padding(job, signals, zeros)
            inner = slice(kept.start - whole.start, kept.stop - whole.start)
            yield Block(indices, job, kept, inner)
            release()


def _nonzero_extent(samples: Float[np.ndarray, " n"]) -> tuple[int, int]:
    """Return the indices of the first and the last sample that is neither zero nor NaN.

    If there is no such sample, the last index is -1.
    """

    def first_nonzero(ordered: Float[np.ndarray, " n"]) -> int:
        found = (
            span.start + np.flatnonzero(np.abs(ordered[span]) > 0) for span in spans(len(ordered))
        )
        return next((int(at[0]) for at in found if at.size), len(ordered))

    return first_nonzero(samples), len(samples) - 1 - first_nonzero(samples[::-1])


def _with_padding(
    job: jobs.Job, signals: Float[np.ndarray, "leads n"], zeros: Bool[np.ndarray, "leads n"]
) -> jobs.Job:
    """Return the job with exactly the samples in the mask `zeros` treated as padding.

    Only zeros at the ends of the whole recording are padding. A job prepared from one block would
    treat zeros at the ends of the block as padding.
    """
    if job.zeros is None and not zeros.any():
        return job
    recorded: Any = np.where(zeros, np.nan, signals)
    rows = job.layout.to_rows(offsets.converted(recorded, job.offsets, job.signals.dtype))
    return dataclasses.replace(job, signals=rows, zeros=zeros)  # type: ignore[arg-type]
