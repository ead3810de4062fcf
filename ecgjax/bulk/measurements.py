"""Working through the inputs of `ecgjax measure`, into one table."""

import csv
import dataclasses
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax.api import arguments, functions, waves
from ecgjax.bulk import guard, marking, rows, sets, tasks
from ecgjax.bulk.locks import locked
from ecgjax.bulk.marking import Marked
from ecgjax.bulk.stamps import unchanged
from ecgjax.bulk.tasks import Task, Tell, files_of
from ecgjax.io import datasets, identifiers, wfdb_marks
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
    per_beat: bool
    annotations: Path | None
    plot: bool
    arrays: datasets.Choice
    id_variable: str | None


class Heart(NamedTuple):
    """One of those in an input."""

    ending: str  # that tells its name and its files from the others'
    marked: Marked
    leads: list[Channel]
    identifier: str | None = None  # its own name, if the input has one for it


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
        table = self._all_rows(failures := list[Exception]())
        headings = rows.BEAT_HEADINGS if self.settings.per_beat else rows.SPAN_HEADINGS
        # A recording without beats has no row for each beat, but has been measured all the same.
        if (first := [*islice(table, 1)]) or len(failures) < len(self.names):
            # Without the mark, a spreadsheet reads a name in its own code page.
            encoding = "utf-8" if all(map(str.isascii, map(str, self.names))) else "utf-8-sig"
            with (
                staged(self.table, self.overwrite) as path,
                path.open("w", -1, encoding, "replace", "") as file,
            ):
                csv.writer(file).writerows(chain([headings], first, table))
        return len(failures)

    def _all_rows(self, failures: list[Exception]) -> Iterator[list[str]]:
        planned = tasks.plan(self.names, Path(), "wfdb")  # for names that WFDB takes, each once
        for task, name in zip(planned, tasks.labels(self.names), strict=True):
            with tasks.told(task.source, self.tell) as failed, unchanged(files_of(task.source)):
                yield from self._rows(task, name)
            failures += failed

    def _rows(self, task: Task, name: str) -> Iterator[list[str]]:
        is_set = datasets.is_one(task.source, self.settings.arrays)
        if self.settings.id_variable and not is_set:
            raise ValueError(
                "--id-variable is for data sets in .npz and HDF5 files, and it is none"
            )
        for heart in (self._records if is_set else self._hearts)(task.source):
            stem = f"{task.target.with_suffix('')}{heart.ending}"
            own = name + heart.ending if heart.identifier is None else heart.identifier
            yield from self._report(heart.marked, heart.leads, own, stem)

    def _hearts(self, source: Path) -> Iterator[Heart]:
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
                yield Heart(ending, marked, [recording.channels[index] for index in indices])
        if not (has_heart or settings.leads):
            raise guard.of_recording(*parts[0])

    def _records(self, source: Path) -> Iterator[Heart]:
        settings, has_heart = self.settings, False
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            dataset = tasks.open_set(
                source, settings.arrays, settings.fs, Path(scratch), self.tell, stack
            )
            waves.check_rate(dataset.fs, settings.options)
            chosen = sets.leads_of(dataset, settings.leads)
            names = [f"lead{number}" for number in np.arange(dataset.size("lead"))[chosen]]
            known = (
                identifiers.read(dataset, settings.id_variable) if settings.id_variable else None
            )
            for records in dataset.pieces():
                piece = dataset.read(records)[:, chosen]
                job = sets.job_of(piece, dataset.fs, "bank", settings.options)
                for index, marked in enumerate(marking.mark_each(job)):
                    leads = [Channel(*x, dataset.fs) for x in zip(names, piece[index], strict=True)]
                    has_heart |= marked.has_heart
                    own = known[records.start + index] if known else None
                    # An identifier may hold anything, and WFDB takes only these in a file's name.
                    ending = re.sub(r"[^A-Za-z0-9_-]", "_", own or f"record{records.start + index}")
                    yield Heart(f"_{ending}", marked, leads, own)
                self.advance(len(piece) / dataset.size("record"))
            if not (has_heart or settings.leads) and (doubt := guard.of_data_set(dataset)):
                raise doubt

    def _advance_by(self, share: float, done: float) -> None:
        self.advance(share * done)

    def _report(
        self, marked: Marked, leads: Sequence[Channel], name: str, stem: str
    ) -> Iterator[list[str]]:
        if folder := self.settings.annotations:
            marks, unreadable = marked.marks, marked.unreadable()
            # A lead that cannot be read has the heart's beats too, or its intervals would be wrong.
            marks[..., wfdb_marks.R] = marked.waves.beat
            endings = wfdb_marks.endings([lead.name for lead in leads])
            paths = [self._claimed(folder / f"{stem}.{ending}") for ending in endings]
            for own, path in zip(marks, paths, strict=True):
                with staged(path, self.overwrite) as new:
                    wfdb_marks.write(own, marked.waves.kind, unreadable, marked.fs, new)
        if self.settings.plot:
            path = self._claimed(self.table.parent / f"{stem}{FIGURE}")
            with staged(path, self.overwrite) as new:
                self._draw(marked, leads, name, new)
        per_beat, every = self.settings.per_beat, self.settings.every
        table = rows.of_beats(marked) if per_beat else rows.of_spans(marked, every)
        return ([as_text(name), *row] for row in table)

    def _claimed(self, path: Path) -> Path:
        if path.resolve() in self._written:
            raise ValueError(f"{path} is also another input's output; give them a run each")
        tasks.check_free(path, self._inputs, self.overwrite)
        self._written.add(path.resolve())
        return path

    def _draw(self, marked: Marked, leads: Sequence[Channel], title: str, path: Path) -> None:
        """From a second before the first beat that has marks."""
        from ecgjax import plotting

        first = marked.waves.beat[waves.is_marked(marked.waves.kind)][:1].sum()
        start = max(int(first - marked.fs), 0) if marked.length > PLOTTED_SECONDS * marked.fs else 0
        part = [lead.samples[start : start + round(PLOTTED_SECONDS * marked.fs)] for lead in leads]
        job = arguments.prepare(
            np.stack(part), marked.fs, "bank", self.settings.options | {"lead_axis": 0}
        )
        clean = functions.denoise_job(job, arguments.resolve("bank").params)[0]
        shown = [dataclasses.replace(lead, samples=x) for lead, x in zip(leads, clean, strict=True)]
        table = rows.of_spans(marked, every := self.settings.every)
        row = next(islice(table, int(first / marked.fs // every) if every else 0, None))
        cells = dict(zip(rows.SPAN_HEADINGS[1:], row, strict=True))
        title += "\n" + ",   ".join(f"{key}: {cells[key] or 'none'}" for key in [*cells][:-1])
        strip = plotting.Strip(
            shown, start, marked.marks, marked.waves.beat, marked.waves.kind, marked.unreadable()
        )
        plotting.save(plotting.marked(strip, f"{title}\n{cells['note']}".strip()), path)
