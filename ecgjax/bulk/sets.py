"""Denoising a data set a piece at a time, in a folder from which a killed run goes on."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax.api import arguments, functions
from ecgjax.bulk.tasks import Tell
from ecgjax.filters.params import Params
from ecgjax.io.atomic import staged
from ecgjax.io.datasets import DataSet, Records
from ecgjax.io.npy import Mapped
from ecgjax.methods.status import Status

PROGRESS, OUTPUT = "progress.json", "output.npy"


class Progress(NamedTuple):
    state: str  # of the input and the settings
    records: int = 0  # that are done
    has_heart: bool = False


def leads_of(dataset: DataSet, wanted: Sequence[str] | None) -> list[int] | slice:
    count = dataset.size("lead")
    if not all(name.isdecimal() and int(name) < count for name in wanted or ()):
        raise ValueError(f"its leads have no names; --leads takes numbers from 0 to {count - 1}")
    return sorted({*map(int, wanted)}) if wanted else slice(None)


def job_of(signals: Records, fs: float, method: str, options: arguments.Options) -> arguments.Job:
    with np.errstate(over="ignore"):  # what float32 cannot hold is missing
        signals = np.ascontiguousarray(signals, np.result_type(np.float32, signals.dtype).type)
        return arguments.prepare(signals, fs, method, options | {"lead_axis": 1})


def denoise(
    dataset: DataSet,
    leads: list[int] | slice,
    params: Params,
    options: arguments.Options,
    work: Path,
    state: str,
    tell: Tell,
    advance: Callable[[float], None],
) -> tuple[Mapped, bool]:
    """The output's array, and whether any record has beats. `advance` sums to 1."""
    output, done = _resumed(dataset, work, state)
    if done.records:
        tell(f"going on from record {done.records}")
    advance(done.records / dataset.size("record"))
    for records in dataset.pieces(done.records):
        piece = dataset.read(records)
        job = job_of(piece[:, leads], dataset.fs, params.method, options)
        clean, status = map(np.asarray, functions.denoise_job(job, params))
        spoilt = (np.isfinite(piece[:, leads]) > np.isfinite(clean)).any((1, 2))
        passed = spoilt | (status >= Status.FLAT).all(-1)
        if not isinstance(leads, slice) or passed.any():
            whole = piece.astype(dataset.dtype)
            whole[:, leads] = clean
            whole[passed] = piece[passed]
            clean = whole
        dataset.put(output, records, clean)
        _tell_of(status, passed, records.start, tell)
        done = Progress(
            state, records.stop, done.has_heart or bool((status < Status.NO_BEATS).any())
        )
        with output.path.open("rb+") as file:
            os.fsync(file.fileno())
        with staged(work / PROGRESS) as partial:
            partial.write_text(json.dumps(done))
        advance(len(piece) / dataset.size("record"))
    return output, done.has_heart


def _resumed(dataset: DataSet, work: Path, state: str) -> tuple[Mapped, Progress]:
    with suppress(OSError, ValueError, TypeError):
        done = Progress(*json.loads((work / PROGRESS).read_text()))
        if done.state == state:
            return Mapped(work / OUTPUT), done
    (work / PROGRESS).unlink(missing_ok=True)
    return dataset.blank(work / OUTPUT), Progress(state)


def _tell_of(status: np.ndarray, passed: np.ndarray, first: int, tell: Tell) -> None:
    found = {"could not be filtered, and passed through unchanged": passed}
    for code in [*Status][1:]:
        found[f"a lead {code.message}"] = (status == code).any(-1) & ~passed
    for message, which in found.items():
        if (indices := first + np.flatnonzero(which)).size:
            tell(f"record{'s' * (indices.size > 1)} {', '.join(map(str, indices))}: {message}")
