"""Working through the inputs of `ecgjax measure`, into one table."""

import dataclasses
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax.api import arguments, jobs
from ecgjax.api.calls import denoising
from ecgjax.api.measuring import waves
from ecgjax.bulk import figures, guard, marking, rows, sets, tasks
from ecgjax.bulk.locks import locked, temporary_folder
from ecgjax.bulk.marking import Marked
from ecgjax.bulk.stamps import unchanged
from ecgjax.bulk.tasks import Task, Tell, files_of
from ecgjax.io import datasets, identifiers
from ecgjax.io.atomic import Leftovers, staged
from ecgjax.io.leads import Selection
from ecgjax.io.names import printable
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables.writer import as_text, write_rows
from ecgjax.io.wfdb import marks as wfdb_marks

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
    per_lead: bool
    lead_names: list[str]  # of a data set's leads

    @property
    def headings(self) -> list[str]:
        if self.per_beat:
            return rows.BEAT_HEADINGS
        return rows.LEAD_HEADINGS if self.per_lead else rows.SPAN_HEADINGS

    def rows_of(self, marked: Marked, leads: Sequence[Channel]) -> Iterator[list[str]]:
        if self.per_beat:
            return rows.of_beats(marked)
        return (rows.of_leads if self.per_lead else rows.of_spans)(marked, leads, self.every)


class Heart(NamedTuple):
    """One of those in an input."""

    ending: str  # that tells its name and its files from the others'
    marked: Marked
    leads: list[Channel]
    identifier: str | None = None  # its own name, if the input has one for it

    def apart(self, marks: Iterable[Marked]) -> Iterator["Heart"]:
        """Each of its leads as a heart of its own, given their marks."""
        for number, (marked, lead) in enumerate(zip(marks, self.leads, strict=True)):
            ending, own = f"_channel{number}", self.identifier
            marked = marked._replace(is_apart=True)
            yield Heart(self.ending + ending, marked, [lead], None if own is None else own + ending)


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
        with locked(self.table), temporary_folder(self.table) as self._scratch:
            return self._write_table()

    def _write_table(self) -> int:
        self._inputs, self._written = tasks.identities(self.names), {self.table.resolve()}
        tasks.check_free(self.table, self._inputs, self.overwrite)
        self._leftovers = Leftovers()
        self._leftovers.remove(self.table)
        with closing(self._all_rows(failures := list[Exception]())) as table:
            # A recording without beats has no row for each beat, but has been measured even so.
            if (first := [*islice(table, 1)]) or len(failures) < len(self.names):
                with staged(self.table, self.overwrite) as path:
                    write_rows(chain([self.settings.headings], first, table), path)
        return len(failures)

    def _all_rows(self, failures: list[Exception]) -> Generator[list[str], None, None]:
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
        if self.settings.lead_names and not is_set:
            raise ValueError("--lead-names is for data sets, and it is none")
        for heart in (self._records if is_set else self._hearts)(task.source):
            stem = f"{task.target.with_suffix('')}{heart.ending}"
            own = name + heart.ending if heart.identifier is None else heart.identifier
            yield from self._report(heart.marked, heart.leads, own, stem)

    def _hearts(self, source: Path) -> Iterator[Heart]:
        settings, has_heart = self.settings, False
        parts = tasks.open_all(source, settings.fs, settings.leads, self.tell)
        for number, (recording, selection) in enumerate(parts, 1):
            hearts = self._marked(source, recording, selection, 1 / len(parts))
            for indices, marked in hearts:
                ending = f"_part{number}" * (len(parts) > 1)
                is_one_of_several = marked.is_apart or (
                    not selection.one_heart and len(selection.indices) > 1
                )
                ending += f"_channel{indices[0]}" * is_one_of_several
                has_heart |= marked.has_heart or not guard.applies(recording, selection)
                yield Heart(ending, marked, [recording.channels[index] for index in indices])
        if not (has_heart or settings.leads):
            raise guard.of_recording(*parts[0])

    def _marked(
        self, source: Path, recording: Recording, selection: Selection, share: float
    ) -> Iterator[tuple[list[int], Marked]]:
        """Each heart's channels and marks. Channels that do not share their beats are apart."""
        hearts, options = marking.hearts_of(recording, selection), self.settings.options
        for indices in hearts:
            advance = partial(self._advance_by, share / len(hearts))
            if not (marked := marking.mark(recording, indices, options, advance)).leads_differ:
                yield indices, marked
                continue
            self.tell(f"warning: {source}: {guard.told_apart(recording, indices)}")
            for index in indices:
                marked = marking.mark(recording, [index], options, lambda _: None)
                yield [index], marked._replace(is_apart=True)

    def _records(self, source: Path) -> Iterator[Heart]:
        settings, has_heart = self.settings, False
        with tempfile.TemporaryDirectory(dir=self._scratch) as scratch, ExitStack() as stack:
            dataset = tasks.open_set(
                source, settings.arrays, settings.fs, Path(scratch), self.tell, stack
            )
            waves.check_rate(dataset.fs, settings.options)
            chosen = sets.leads_of(dataset, settings.leads)
            names = self._lead_names(dataset.size("lead"))[chosen].tolist()
            known = identifiers.read(dataset, settings.id_variable) if settings.id_variable else []
            endings = identifiers.for_files(known)
            for records in dataset.pieces():
                piece = dataset.read(records)[:, chosen]
                job = sets.job_of(piece, dataset.fs, "bank", settings.options)
                for index, marked in enumerate(marking.mark_each(job)):
                    leads = [Channel(*x, dataset.fs) for x in zip(names, piece[index], strict=True)]
                    has_heart |= marked.has_heart
                    at = records.start + index
                    own, ending = (known[at], endings[at]) if known else (None, f"record{at}")
                    heart = Heart(f"_{ending}", marked, leads, own)
                    if not marked.leads_differ:
                        yield heart
                        continue
                    self.tell(f"warning: {source}: record {at}: its leads {guard.APART}")
                    apart = sets.job_of(piece[index, :, None], dataset.fs, "bank", settings.options)
                    has_heart = True
                    yield from heart.apart(marking.mark_each(apart))
                self.advance(len(piece) / dataset.size("record"))
            if not (has_heart or settings.leads) and (doubt := guard.of_data_set(dataset)):
                raise doubt

    def _lead_names(self, count: int) -> np.ndarray:
        names = self.settings.lead_names or [f"lead{number}" for number in range(count)]
        if len(names) != count:
            raise ValueError(f"it has {count} leads, and --lead-names has {len(names)} names")
        return np.array(names)

    def _advance_by(self, share: float, done: float) -> None:
        self.advance(share * done)

    def _report(
        self, marked: Marked, leads: Sequence[Channel], name: str, stem: str
    ) -> Iterator[list[str]]:
        if folder := self.settings.annotations:
            marks, unreadable = marked.marks, marked.unreadable()
            # A lead that cannot be read has the heart's beats too, or its intervals would be wrong.
            marks[..., wfdb_marks.R] = waves.r_peaks(marked.waves)
            endings = wfdb_marks.endings([lead.name for lead in leads])
            paths = [self._claimed(folder / f"{stem}.{ending}") for ending in endings]
            for own, path in zip(marks, paths, strict=True):
                with staged(path, self.overwrite) as new:
                    wfdb_marks.write(own, marked.waves.kind, unreadable, marked.fs, new)
        if self.settings.plot:
            path = self._claimed(self.table.parent / f"{stem}{FIGURE}")
            with staged(path, self.overwrite) as new, figures.literal_text():
                self._draw(marked, leads, printable(name), new)
        return ([as_text(name), *row] for row in self.settings.rows_of(marked, leads))

    def _claimed(self, path: Path) -> Path:
        if path.resolve() in self._written:
            raise ValueError(f"{path} is also another input's output; give them a run each")
        self._leftovers.remove(path)
        tasks.check_free(path, self._inputs, self.overwrite)
        self._written.add(path.resolve())
        return path

    def _draw(self, marked: Marked, leads: Sequence[Channel], title: str, path: Path) -> None:
        """From a second before the first beat that has marks."""
        from ecgjax import plotting

        first = marked.waves.beat[waves.is_marked(marked.waves.kind)][:1].sum()
        start = max(int(first - marked.fs), 0) if marked.length > PLOTTED_SECONDS * marked.fs else 0
        part = [lead.samples[start : start + round(PLOTTED_SECONDS * marked.fs)] for lead in leads]
        job = jobs.prepare(
            np.stack(part),
            marked.fs,
            "bank",
            self.settings.options | {"lead_axis": 0},
        )
        clean = denoising.denoise_job(job.on_host(), arguments.resolve("bank").params)[0]
        shown = [dataclasses.replace(lead, samples=x) for lead, x in zip(leads, clean, strict=True)]
        table = rows.of_spans(marked, leads, every := self.settings.every)
        row = next(islice(table, int(first / marked.fs // every) if every else 0, None))
        cells = dict(zip(rows.SPAN_HEADINGS[1:], row, strict=True))
        texts = [f"{key}: {cell or 'none'}" for key, cell in cells.items()]
        at = [*cells].index("note")  # the intervals come before it, and the axes after it
        lines = title, ",   ".join(texts[:at]), ",   ".join(texts[at + 1 :]), cells["note"]
        strip = plotting.Strip(
            shown, start, marked.marks, marked.waves.beat, marked.waves.kind, marked.unreadable()
        )
        plotting.save(plotting.marked(strip, "\n".join(lines).strip()), path)
