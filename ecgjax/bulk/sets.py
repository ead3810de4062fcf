"""Denoising a data set a piece at a time, in a folder from which a killed run goes on."""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ecgjax.api import arguments, jobs
from ecgjax.api.calls import denoising
from ecgjax.bulk.guard import APART
from ecgjax.bulk.stamps import InputChanged, Stamps, check_unchanged
from ecgjax.bulk.tasks import Tell
from ecgjax.filters.params import Params
from ecgjax.io import atomic, permissions
from ecgjax.io.datasets import DataSet, Records
from ecgjax.io.npy_array import NpyArray
from ecgjax.methods.status import Status

PROGRESS, OUTPUT = "progress.json", "output.npy"
FEW = 32  # records


class Progress(NamedTuple):
    state: str  # of the input and the settings
    records: int = 0  # that are done


def leads_of(dataset: DataSet, wanted: Sequence[str] | None) -> list[int] | slice:
    count = dataset.size("lead")
    if not all(name.isdecimal() and int(name) < count for name in wanted or ()):
        raise ValueError(f"its leads have no names; --leads takes numbers from 0 to {count - 1}")
    return sorted({*map(int, wanted)}) if wanted else slice(None)


def job_of(signals: Records, fs: float, method: str, options: arguments.Options) -> jobs.Job:
    with np.errstate(over="ignore"):  # what float32 cannot hold is missing
        signals = np.ascontiguousarray(signals, np.result_type(np.float32, signals.dtype).type)
        return jobs.prepare(signals, fs, method, options | {"lead_axis": 1}).on_host()


def few_at_a_time(dataset: DataSet, options: arguments.Options) -> Iterator[jobs.Job]:
    """For the guard, which stops at the first heart."""
    for piece in map(dataset.read, dataset.pieces()):
        for first in range(0, len(piece), FEW):
            yield job_of(piece[first : first + FEW], dataset.fs, "bank", options)


@contextmanager
def work_folder(target: Path) -> Iterator[Path]:
    """After a failure it stays, if it holds records that the next run can go on from."""
    work = target.with_name(f"{atomic.scratch_prefix(target)}work")
    work.mkdir(permissions.OWNER, exist_ok=True)
    try:
        yield work
    except BaseException as error:
        if isinstance(error, InputChanged) or not (work / PROGRESS).exists():
            shutil.rmtree(work)
        raise
    shutil.rmtree(work)


@dataclass(frozen=True)
class Denoising:
    dataset: DataSet
    leads: list[int] | slice
    params: Params
    options: arguments.Options
    tell: Tell
    advance: Callable[[float], None]  # it sums to 1

    def write(self, target: Path, work: Path, state: str, stamps: Stamps) -> None:
        """`stamps` are the input's."""
        dataset = self.dataset
        arguments.check_options(dataset.fs, self.params.method, self.options)
        output, done = _resumed(dataset, work, state)
        if done.records:
            self.tell(f"going on from record {done.records}")
        self.advance(done.records / dataset.size("record") if dataset.size("record") else 1)

        def store(records: slice, clean: Records) -> None:
            dataset.put(output, records, clean)
            check_unchanged(stamps)
            atomic.sync(output.path)
            with atomic.staged(work / PROGRESS) as partial:
                partial.write_text(json.dumps(Progress(state, records.stop)))
            self.advance((records.stop - records.start) / dataset.size("record"))

        # Each piece goes to the disk while the next is filtered.
        with dataset.writing(output, target), ThreadPoolExecutor(1) as disk:
            storing = disk.submit(lambda: None)
            for records in dataset.pieces(done.records):
                clean = self._denoised(records)
                storing.result()
                storing = disk.submit(store, records, clean)
                del clean
            storing.result()

    def _denoised(self, records: slice) -> Records:
        dataset, leads = self.dataset, self.leads
        piece = dataset.stored(records)
        signals = dataset.unpacked(piece[:, leads])
        clean, status = self._filtered(signals)
        if (apart := (status == Status.UNSHARED_BEATS).any(-1)).any():
            each = self._filtered(signals[apart].reshape(-1, 1, signals.shape[-1]))
            clean, status = clean.copy(), status.copy()
            clean[apart], status[apart] = (x.reshape(apart.sum(), -1, *x.shape[2:]) for x in each)
        spoilt = (np.isfinite(signals) > np.isfinite(clean)).any((1, 2))
        passed = spoilt | (status >= Status.FLAT).all(-1)
        clean = dataset.packed(clean)
        if not isinstance(leads, slice) or passed.any() or dataset.fills.size:
            whole = piece.astype(dataset.dtype)
            whole[:, leads] = clean
            np.copyto(whole, piece, where=passed[:, None, None] | dataset.is_fill(piece))
            clean = whole
        _tell_of(status, passed, apart, records.start, self.tell)
        return clean

    def _filtered(self, signals: Records) -> tuple[Records, Int[np.ndarray, "records leads"]]:
        job = job_of(signals, self.dataset.fs, self.params.method, self.options)
        clean, status = denoising.denoise_job(job, self.params)
        return np.asarray(clean), np.asarray(status)


def _resumed(dataset: DataSet, work: Path, state: str) -> tuple[NpyArray, Progress]:
    with suppress(OSError, ValueError, TypeError):
        done = Progress(*json.loads((work / PROGRESS).read_text()))
        if done.state == state:
            return NpyArray(work / OUTPUT), done
    (work / PROGRESS).unlink(missing_ok=True)
    return dataset.blank(work / OUTPUT), Progress(state)


def _tell_of(
    status: Int[np.ndarray, "records leads"],
    passed: Bool[np.ndarray, " records"],
    apart: Bool[np.ndarray, " records"],
    first: int,
    tell: Tell,
) -> None:
    found = {
        "could not be filtered, and passed through unchanged": passed,
        f"the leads {APART}": apart,
    }
    for code in [*Status][1:]:
        found[f"a lead {code.message}"] = (status == code).any(-1) & ~passed
    for message, which in found.items():
        if (indices := first + np.flatnonzero(which)).size:
            tell(f"record{'s' * (indices.size > 1)} {', '.join(map(str, indices))}: {message}")
