"""Denoising a data set piece by piece, in a work folder from which a killed run can resume.

A piece is a run of consecutive records that is small enough to hold in memory.
"""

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
from ecgjax.bulk.heart_check import UNSHARED_BEATS_TEXT
from ecgjax.bulk.stamps import InputChanged, Stamps, check_unchanged
from ecgjax.bulk.tasks import Reporter
from ecgjax.filters.params import Params
from ecgjax.io import atomic, permissions
from ecgjax.io.datasets import DataSet, Records
from ecgjax.io.npy_array import NpyArray
from ecgjax.methods.status import Status

PROGRESS, OUTPUT = "progress.json", "output.npy"
SMALL_JOB_RECORDS = 32


class Progress(NamedTuple):
    """The checkpoint that is stored in the work folder after each piece."""

    state: str  # the fingerprint of the input and the settings
    records: int = 0  # the number of finished records


def leads_of(dataset: DataSet, wanted: Sequence[str] | None) -> list[int] | slice:
    """Return the index of the leads that --leads selects, or of all leads if it selects none."""
    count = dataset.size("lead")
    if not all(name.isdecimal() and int(name) < count for name in wanted or ()):
        raise ValueError(f"its leads have no names; --leads takes numbers from 0 to {count - 1}")
    return sorted({*map(int, wanted)}) if wanted else slice(None)


def job_of(signals: Records, fs: float, method: str, options: arguments.Options) -> jobs.Job:
    """Prepare a job from signals of shape (records, leads, time)."""
    with np.errstate(over="ignore"):  # a value that overflows float32 becomes a missing sample
        signals = np.ascontiguousarray(signals, np.result_type(np.float32, signals.dtype).type)
        return jobs.prepare(signals, fs, method, options | {"lead_axis": 1}).on_host()


def small_jobs(dataset: DataSet, options: arguments.Options) -> Iterator[jobs.Job]:
    """Yield the data set as small jobs, so that the check for an ECG can stop early."""
    for piece in map(dataset.read, dataset.pieces()):
        for first in range(0, len(piece), SMALL_JOB_RECORDS):
            yield job_of(piece[first : first + SMALL_JOB_RECORDS], dataset.fs, "bank", options)


@contextmanager
def work_folder(target: Path) -> Iterator[Path]:
    """Yield the work folder of this output, and remove it afterwards.

    After a failure the folder is kept if it holds finished records that the next run can reuse.
    """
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
    """The denoising of one data set."""

    dataset: DataSet
    leads: list[int] | slice
    params: Params
    options: arguments.Options
    report: Reporter
    advance: Callable[[float], None]  # receives increments of progress that sum to 1

    def write(self, target: Path, work: Path, state: str, stamps: Stamps) -> None:
        """Denoise all records, and write a copy of the input file with them to `target`.

        Args:
            target: The file to write.
            work: The work folder, which holds the finished records and the checkpoint.
            state: The fingerprint of the input and the settings. Only a checkpoint with the
                same fingerprint is resumed.
            stamps: The stamps of the input, which is checked for changes after each piece.
        """
        dataset = self.dataset
        arguments.check_options(dataset.fs, self.params.method, self.options)
        output, done = _resumed(dataset, work, state)
        if done.records:
            self.report(f"going on from record {done.records}")
        self.advance(done.records / dataset.size("record") if dataset.size("record") else 1)

        def store(records: slice, clean: Records) -> None:
            dataset.put(output, records, clean)
            check_unchanged(stamps)
            atomic.sync(output.path)
            with atomic.staged(work / PROGRESS) as partial:
                partial.write_text(json.dumps(Progress(state, records.stop)))
            self.advance((records.stop - records.start) / dataset.size("record"))

        # A second thread writes each piece to disk while the next piece is filtered.
        with dataset.writing(output, target), ThreadPoolExecutor(1) as disk:
            storing = disk.submit(lambda: None)
            for records in dataset.pieces(done.records):
                clean = self._denoised(records)
                storing.result()
                storing = disk.submit(store, records, clean)
                del clean
            storing.result()

    def _denoised(self, records: slice) -> Records:
        """Return one piece as the output stores it, and report its records' statuses.

        Records whose leads do not share their beats are filtered again lead by lead. Leads that
        were not selected, fill values and records that cannot be filtered keep their values.
        """
        dataset, leads = self.dataset, self.leads
        piece = dataset.stored(records)
        signals = dataset.unpacked(piece[:, leads])
        clean, status = self._filtered(signals)
        if (unshared := (status == Status.UNSHARED_BEATS).any(-1)).any():
            by_lead = self._filtered(signals[unshared].reshape(-1, 1, signals.shape[-1]))
            clean, status = clean.copy(), status.copy()
            regrouped = (x.reshape(unshared.sum(), -1, *x.shape[2:]) for x in by_lead)
            clean[unshared], status[unshared] = regrouped
        lost_samples = (np.isfinite(signals) > np.isfinite(clean)).any((1, 2))
        unchanged = lost_samples | (status >= Status.FLAT).all(-1)
        clean = dataset.packed(clean)
        if not isinstance(leads, slice) or unchanged.any() or dataset.fills.size:
            whole = piece.astype(dataset.dtype)
            whole[:, leads] = clean
            np.copyto(whole, piece, where=unchanged[:, None, None] | dataset.is_fill(piece))
            clean = whole
        _report_statuses(status, unchanged, unshared, records.start, self.report)
        return clean

    def _filtered(self, signals: Records) -> tuple[Records, Int[np.ndarray, "records leads"]]:
        job = job_of(signals, self.dataset.fs, self.params.method, self.options)
        clean, status = denoising.denoise_job(job, self.params)
        return np.asarray(clean), np.asarray(status)


def _resumed(dataset: DataSet, work: Path, state: str) -> tuple[NpyArray, Progress]:
    """Return the output array and its checkpoint: those in `work` if they match, or new ones."""
    with suppress(OSError, ValueError, TypeError):
        done = Progress(*json.loads((work / PROGRESS).read_text()))
        if done.state == state:
            return NpyArray(work / OUTPUT), done
    (work / PROGRESS).unlink(missing_ok=True)
    return dataset.blank(work / OUTPUT), Progress(state)


def _report_statuses(
    status: Int[np.ndarray, "records leads"],
    unchanged: Bool[np.ndarray, " records"],
    unshared: Bool[np.ndarray, " records"],
    first: int,
    report: Reporter,
) -> None:
    """Report each problem once, with the records that have it. The piece starts at `first`."""
    found = {
        "could not be filtered, and passed through unchanged": unchanged,
        f"the leads {UNSHARED_BEATS_TEXT}": unshared,
    }
    for code in [*Status][1:]:
        found[f"a lead {code.message}"] = (status == code).any(-1) & ~unchanged
    for message, which in found.items():
        if (indices := first + np.flatnonzero(which)).size:
            report(f"record{'s' * (indices.size > 1)} {', '.join(map(str, indices))}: {message}")
