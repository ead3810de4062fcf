"""Denoising the ECG channels of a recording of any length, in bounded memory."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ecgjax import api, arguments
from ecgjax.execution.windows import Windows
from ecgjax.io.leads import Selection
from ecgjax.io.recording import Channel, Recording, allocate
from ecgjax.params import Params
from ecgjax.status import Status, over_windows

BLOCK_WINDOWS = 256  # over all leads


def denoise_recording(
    recording: Recording,
    selection: Selection,
    params: Params,
    options: arguments.Options,
    advance: Callable[[float], None],
) -> tuple[Recording, dict[int, Status]]:
    """The recording with these channels denoised, and their statuses. `advance` sums to 1."""
    channels, statuses = list(recording.channels), {}
    groups: dict[tuple[float, int], list[int]] = {}
    for index in selection.indices:
        groups.setdefault((channels[index].fs, len(channels[index].samples)), []).append(index)
    if selection.one_heart:
        options = options | {"lead_axis": 0}
    for group in groups.values():
        leads = [channels[index] for index in group]
        outputs, codes = _denoise(
            leads, params, options, lambda share: advance(share / len(groups))
        )
        for index, samples, code in zip(group, outputs, codes, strict=True):
            channels[index] = dataclasses.replace(
                channels[index], samples=samples, quantisation=None
            )
            statuses[index] = Status(code)
    return dataclasses.replace(recording, channels=tuple(channels)), statuses


def _denoise(
    leads: list[Channel],
    params: Params,
    options: arguments.Options,
    advance: Callable[[float], None],
) -> tuple[list[np.ndarray], np.ndarray]:
    length = len(leads[0].samples)
    tempo = arguments.tempo_of(options.get("heart_rate", arguments.HUMAN_HEART_RATE))
    fs = arguments.check_rate(leads[0].fs, tempo)
    outputs, codes = [allocate(length) for _ in leads], []
    for block, kept in Windows(length, fs / tempo).blocks(max(BLOCK_WINDOWS // len(leads), 8)):
        signals = np.stack([lead.samples[block] for lead in leads])
        clean, status = api.denoise_job(
            arguments.prepare(signals, fs, params.method, options), params
        )
        for output, row in zip(outputs, np.asarray(clean), strict=True):
            output[kept] = row[kept.start - block.start : kept.stop - block.start]
        codes.append(np.asarray(status))
        advance((kept.stop - kept.start) / length)
    return outputs, np.asarray(over_windows(np.stack(codes)[None]))[0]
