"""The run of `ecgjax measure`, which measures all inputs and writes one table."""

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
from ecgjax.bulk import figures, heart_check, marking, rows, sets, tasks
from ecgjax.bulk.locks import locked, temporary_folder
from ecgjax.bulk.marking import MarkedRecord
from ecgjax.bulk.stamps import unchanged
from ecgjax.bulk.tasks import Reporter, Task, files_of
from ecgjax.io import datasets, identifiers
from ecgjax.io.atomic import Leftovers, staged
from ecgjax.io.leads import Selection
from ecgjax.io.names import printable
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables.writer import as_text, write_rows
from ecgjax.io.wfdb import marks as wfdb_marks

FIGURE_SUFFIX = ".waves.png"
PLOTTED_SECONDS = 30  # the length that is denoised for a figure, which shows the first 10 s of it


@dataclass(frozen=True)
class Settings:
    """The options of `ecgjax measure`."""

    options: arguments.Options
    fs: float | None
    leads: list[str] | None
    every: float | None  # the length of each row's span, in seconds
    per_beat: bool
    annotations: Path | None  # the folder for WFDB annotation files
    plot: bool
    arrays: datasets.Choice
    id_variable: str | None
    per_lead: bool
    lead_names: list[str]  # the names of a data set's leads

    @property
    def headings(self) -> list[str]:
        if self.per_beat:
            return rows.BEAT_HEADINGS
        return rows.LEAD_HEADINGS if self.per_lead else rows.SPAN_HEADINGS

    def rows_of(self, marked: MarkedRecord, leads: Sequence[Channel]) -> Iterator[list[str]]:
        """Return one record's rows of the table, without the name column."""
        if self.per_beat:
            return rows.of_beats(marked)
        return (rows.of_leads if self.per_lead else rows.of_spans)(marked, leads, self.every)


class Record(NamedTuple):
    """One measured record of an input file, which may hold several."""

    suffix: str  # such as "_part2"; it distinguishes the record in row names and file names
    marked: MarkedRecord
    leads: list[Channel]
    identifier: str | None = None  # the record's name from --id-variable

    def split_leads(self, marks: Iterable[MarkedRecord]) -> Iterator["Record"]:
        """Yield each lead as a record of its own, given the marks of each lead alone."""
        for number, (marked, lead) in enumerate(zip(marks, self.leads, strict=True)):
            suffix, own = f"_channel{number}", self.identifier
            marked = marked._replace(is_separated=True)
            identifier = None if own is None else own + suffix
            yield Record(self.suffix + suffix, marked, [lead], identifier)


@dataclass
class Run:
    """One run of `ecgjax measure`. Call it to do the work."""

    names: dict[Path, Path]  # each input's path and relative name, from `tasks.find`
    table: Path
    settings: Settings
    overwrite: bool
    report: Reporter
    advance: Callable[[float], None]  # receives increments of progress, 1 in all for each input

    def __call__(self) -> int:
        """Write the table, and return how many inputs failed."""
        with locked(self.table), temporary_folder(self.table) as self._scratch:
            return self._write_table()

    def _write_table(self) -> int:
        self._inputs, self._written = tasks.file_ids(self.names), {self.table.resolve()}
        tasks.check_output(self.table, self._inputs, self.overwrite)
        self._leftovers = Leftovers()
        self._leftovers.remove(self.table)
        with closing(self._all_rows(failures := list[Exception]())) as table:
            # Write the table unless all inputs failed. A success may give no row, as for a
            # recording without beats under --per-beat.
            if (first := [*islice(table, 1)]) or len(failures) < len(self.names):
                with staged(self.table, self.overwrite) as path:
                    write_rows(chain([self.settings.headings], first, table), path)
        return len(failures)

    def _all_rows(self, failures: list[Exception]) -> Generator[list[str], None, None]:
        """Yield the rows of all inputs, and append the error of each failed input to `failures`."""
        # The plan only serves to give each input a unique name that is valid in WFDB.
        planned = tasks.plan(self.names, Path(), "wfdb")
        for task, name in zip(planned, tasks.labels(self.names), strict=True):
            with (
                tasks.errors_reported(task.source, self.report) as failed,
                unchanged(files_of(task.source)),
            ):
                yield from self._rows(task, name)
            failures += failed

    def _rows(self, task: Task, name: str) -> Iterator[list[str]]:
        is_data_set = datasets.is_data_set(task.source, self.settings.arrays)
        if self.settings.id_variable and not is_data_set:
            raise ValueError(
                "--id-variable is for data sets in .npz and HDF5 files, and it is none"
            )
        if self.settings.lead_names and not is_data_set:
            raise ValueError("--lead-names is for data sets, and it is none")
        for record in (self._of_data_set if is_data_set else self._of_recordings)(task.source):
            stem = f"{task.target.with_suffix('')}{record.suffix}"
            own = name + record.suffix if record.identifier is None else record.identifier
            yield from self._export(record.marked, record.leads, own, stem)

    def _of_recordings(self, source: Path) -> Iterator[Record]:
        """Yield the measured records of a file that holds one or more recordings."""
        settings, has_heart = self.settings, False
        parts = tasks.open_all(source, settings.fs, settings.leads, self.report)
        for number, (recording, selection) in enumerate(parts, 1):
            groups = self._mark_groups(source, recording, selection, 1 / len(parts))
            for indices, marked in groups:
                suffix = f"_part{number}" * (len(parts) > 1)
                is_one_of_several = marked.is_separated or (
                    not selection.one_heart and len(selection.indices) > 1
                )
                suffix += f"_channel{indices[0]}" * is_one_of_several
                has_heart |= marked.has_heart or not heart_check.applies(recording, selection)
                yield Record(suffix, marked, [recording.channels[index] for index in indices])
        if not (has_heart or settings.leads):
            raise heart_check.recording_error(*parts[0])

    def _mark_groups(
        self, source: Path, recording: Recording, selection: Selection, share: float
    ) -> Iterator[tuple[list[int], MarkedRecord]]:
        """Yield the channel indices and the marks of each record in a recording.

        If the channels turn out not to share their beats, each is marked again on its own. `share`
        is this recording's fraction of the file's progress.
        """
        groups, options = marking.channel_groups(recording, selection), self.settings.options
        for indices in groups:
            advance = partial(self._advance_by, share / len(groups))
            if not (marked := marking.mark(recording, indices, options, advance)).leads_differ:
                yield indices, marked
                continue
            warning = heart_check.unshared_beats_warning(recording, indices)
            self.report(f"warning: {source}: {warning}")
            for index in indices:
                marked = marking.mark(recording, [index], options, lambda _: None)
                yield [index], marked._replace(is_separated=True)

    def _of_data_set(self, source: Path) -> Iterator[Record]:
        """Yield the measured records of a data set, which is read piece by piece."""
        settings, has_heart = self.settings, False
        with tempfile.TemporaryDirectory(dir=self._scratch) as scratch, ExitStack() as stack:
            dataset = tasks.open_data_set(
                source, settings.arrays, settings.fs, Path(scratch), self.report, stack
            )
            waves.check_rate(dataset.fs, settings.options)
            chosen = sets.leads_of(dataset, settings.leads)
            names = self._lead_names(dataset.size("lead"))[chosen].tolist()
            ids = identifiers.read(dataset, settings.id_variable) if settings.id_variable else []
            suffixes = identifiers.for_files(ids)
            for records in dataset.pieces():
                piece = dataset.read(records)[:, chosen]
                job = sets.job_of(piece, dataset.fs, "bank", settings.options)
                for index, marked in enumerate(marking.mark_each(job)):
                    leads = [Channel(*x, dataset.fs) for x in zip(names, piece[index], strict=True)]
                    has_heart |= marked.has_heart
                    at = records.start + index
                    own, suffix = (ids[at], suffixes[at]) if ids else (None, f"record{at}")
                    record = Record(f"_{suffix}", marked, leads, own)
                    if not marked.leads_differ:
                        yield record
                        continue
                    warning = f"its leads {heart_check.UNSHARED_BEATS_TEXT}"
                    self.report(f"warning: {source}: record {at}: {warning}")
                    singles = piece[index, :, None]  # each lead as a record of one lead
                    by_lead = sets.job_of(singles, dataset.fs, "bank", settings.options)
                    has_heart = True
                    yield from record.split_leads(marking.mark_each(by_lead))
                self.advance(len(piece) / dataset.size("record"))
            if not (has_heart or settings.leads) and (error := heart_check.data_set_error(dataset)):
                raise error

    def _lead_names(self, count: int) -> np.ndarray:
        names = self.settings.lead_names or [f"lead{number}" for number in range(count)]
        if len(names) != count:
            raise ValueError(f"it has {count} leads, and --lead-names has {len(names)} names")
        return np.array(names)

    def _advance_by(self, share: float, done: float) -> None:
        self.advance(share * done)

    def _export(
        self, marked: MarkedRecord, leads: Sequence[Channel], name: str, stem: str
    ) -> Iterator[list[str]]:
        """Write a record's annotation files and figure, if requested, and return its rows."""
        if folder := self.settings.annotations:
            marks, unreadable = marked.marks, marked.unreadable()
            # Give every lead all the record's beats, even where that lead cannot be read.
            # Otherwise RR intervals taken from its annotation file would be wrong.
            marks[..., wfdb_marks.R] = waves.r_peaks(marked.waves)
            endings = wfdb_marks.extensions([lead.name for lead in leads])
            paths = [self._claim(folder / f"{stem}.{ending}") for ending in endings]
            for own, path in zip(marks, paths, strict=True):
                with staged(path, self.overwrite) as new:
                    wfdb_marks.write(own, marked.waves.kind, unreadable, marked.fs, new)
        if self.settings.plot:
            path = self._claim(self.table.parent / f"{stem}{FIGURE_SUFFIX}")
            with staged(path, self.overwrite) as new, figures.literal_text():
                self._draw(marked, leads, printable(name), new)
        return ([as_text(name), *row] for row in self.settings.rows_of(marked, leads))

    def _claim(self, path: Path) -> Path:
        """Check that `path` may be written, reserve it within this run, and return it."""
        if path.resolve() in self._written:
            raise ValueError(f"{path} is also another input's output; give them a run each")
        self._leftovers.remove(path)
        tasks.check_output(path, self._inputs, self.overwrite)
        self._written.add(path.resolve())
        return path

    def _draw(self, marked: MarkedRecord, leads: Sequence[Channel], title: str, path: Path) -> None:
        """Save a figure of the denoised leads with their marks, titled with the measurements.

        For a record longer than `PLOTTED_SECONDS`, it starts one second before the first marked
        beat.
        """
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
