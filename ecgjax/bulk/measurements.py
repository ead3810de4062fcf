"""Working through the inputs of `ecgjax measure`, into one table."""

import csv
import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import jax
import numpy as np

from ecgjax.api import arguments, functions, waves
from ecgjax.bulk import guard, marking, sets, tasks
from ecgjax.bulk.locks import locked
from ecgjax.bulk.marking import Marked
from ecgjax.bulk.stamps import unchanged
from ecgjax.bulk.tasks import Task, Tell, files_of
from ecgjax.io import datasets, wfdb_marks
from ecgjax.io.atomic import staged
from ecgjax.io.recording import Channel
from ecgjax.io.table import as_text

FIGURE = ".waves.png"
PLOTTED_SECONDS = 30


@dataclass(frozen=True)
class Settings:
    options: arguments.Options
    fs: float | None
    leads: list[str] | None
    every: float | None
    annotations: Path | None
    plot: bool
    arrays: datasets.Choice


@dataclass
class Run:
    names: dict[Path, Path]  # of each input, as `tasks.find` gives them
    table: Path
    settings: Settings
    overwrite: bool
    tell: Tell
    advance: Callable[[float], None]  # by one for each input

    def __call__(self) -> int:
        """Write the table, and return how many inputs failed."""
        with locked(self.table):
            return self._write_table()

    def _write_table(self) -> int:
        self._inputs, self._written = tasks.identities(self.names), {self.table.resolve()}
        tasks.check_free(self.table, self._inputs, self.overwrite)
        rows = self._all_rows(failures := list[Exception]())
        if first := next(rows, None):
            # Without the mark, a spreadsheet reads a name in its own code page.
            encoding = "utf-8" if all(map(str.isascii, map(str, self.names))) else "utf-8-sig"
            with (
                staged(self.table, self.overwrite) as path,
                path.open("w", -1, encoding, "replace", "") as file,
            ):
                csv.writer(file).writerows(chain([marking.HEADINGS, first], rows))
        return len(failures)

    def _all_rows(self, failures: list[Exception]) -> Iterator[list[str]]:
        planned = tasks.plan(self.names, Path(), "wfdb")  # for names that WFDB takes, each once
        for task, name in zip(planned, tasks.labels(self.names), strict=True):
            with tasks.told(task.source, self.tell) as failed, unchanged(files_of(task.source)):
                yield from self._rows(task, name)
            failures += failed

    def _rows(self, task: Task, name: str) -> Iterator[list[str]]:
        is_set = datasets.is_one(task.source, self.settings.arrays)
        for ending, marked, leads in (self._records if is_set else self._hearts)(task.source):
            stem = f"{task.target.with_suffix('')}{ending}"
            yield from self._report(marked, leads, name + ending, stem)

    def _hearts(self, source: Path) -> Iterator[tuple[str, Marked, list[Channel]]]:
        settings, has_heart = self.settings, False
        parts = tasks.open_all(source, settings.fs, settings.leads, self.tell)
        for number, (recording, selection) in enumerate(parts, 1):
            hearts = marking.hearts_of(recording, selection)
            advance = partial(self._advance_by, 1 / len(parts) / len(hearts))
            for indices in hearts:
                ending = f"_part{number}" * (len(parts) > 1)
                ending += f"_channel{indices[0]}" * (len(hearts) > 1)
                marked = marking.mark(recording, indices, settings.options, advance)
                has_heart |= marked.has_heart or not guard.applies(recording, selection)
                yield ending, marked, [recording.channels[index] for index in indices]
        if not (has_heart or settings.leads):
            raise guard.of_recording(*parts[0])

    def _records(self, source: Path) -> Iterator[tuple[str, Marked, list[Channel]]]:
        settings, has_heart = self.settings, False
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            dataset = tasks.open_set(
                source, settings.arrays, settings.fs, Path(scratch), self.tell, stack
            )
            waves.check_rate(dataset.fs, settings.options)
            chosen = sets.leads_of(dataset, settings.leads)
            names = [f"lead{number}" for number in np.arange(dataset.size("lead"))[chosen]]
            for records in dataset.pieces():
                piece = dataset.read(records)[:, chosen]
                job = sets.job_of(piece, dataset.fs, "bank", settings.options)
                for index, marked in enumerate(marking.mark_each(job)):
                    leads = [Channel(*x, dataset.fs) for x in zip(names, piece[index], strict=True)]
                    has_heart |= marked.has_heart
                    yield f"_record{records.start + index}", marked, leads
                self.advance(len(piece) / dataset.size("record"))
            if not (has_heart or settings.leads) and (doubt := guard.of_data_set(dataset)):
                raise doubt

    def _advance_by(self, share: float, done: float) -> None:
        self.advance(share * done)

    def _report(
        self, marked: Marked, leads: Sequence[Channel], name: str, stem: str
    ) -> Iterator[list[str]]:
        if folder := self.settings.annotations:
            marks = np.stack(jax.tree.leaves(marked.waves), -1)
            endings = wfdb_marks.endings([lead.name for lead in leads])
            paths = [self._claimed(folder / f"{stem}.{ending}") for ending in endings]
            for own, path in zip(marks, paths, strict=True):
                with staged(path, self.overwrite) as new:
                    wfdb_marks.write(own, marked.fs, new)
        if self.settings.plot:
            path = self._claimed(self.table.parent / f"{stem}{FIGURE}")
            with staged(path, self.overwrite) as new:
                self._draw(marked, leads, name, new)
        return ([as_text(name), *row] for row in marking.rows(marked, self.settings.every))

    def _claimed(self, path: Path) -> Path:
        if path.resolve() in self._written:
            raise ValueError(f"{path} is also another input's output; give them a run each")
        tasks.check_free(path, self._inputs, self.overwrite)
        self._written.add(path.resolve())
        return path

    def _draw(self, marked: Marked, leads: Sequence[Channel], title: str, path: Path) -> None:
        """From a second before the first beat that has marks."""
        from ecgjax import plotting

        first = marked.peaks[np.isfinite(marked.waves.r).any(0)][:1].sum()
        start = max(int(first - marked.fs), 0) if marked.length > PLOTTED_SECONDS * marked.fs else 0
        part = [lead.samples[start : start + round(PLOTTED_SECONDS * marked.fs)] for lead in leads]
        job = arguments.prepare(
            np.stack(part), marked.fs, "bank", self.settings.options | {"lead_axis": 0}
        )
        clean = functions.denoise_job(job, functions.resolve_params(None, "bank"))[0]
        shown = [dataclasses.replace(lead, samples=x) for lead, x in zip(leads, clean, strict=True)]
        marks = np.stack(jax.tree.leaves(marked.waves), -1)
        plotting.save(plotting.marked(shown[: plotting.MOST_LEADS], marks, start, title), path)
