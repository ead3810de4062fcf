"""Working through the inputs of `ecgjax measure`, into one table."""

import csv
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import jax
import numpy as np

from ecgjax.api import arguments, functions
from ecgjax.bulk import marking, tasks
from ecgjax.bulk.marking import Marked
from ecgjax.bulk.tasks import Task, Tell
from ecgjax.io import wfdb_marks
from ecgjax.io.atomic import staged
from ecgjax.io.recording import Channel
from ecgjax.io.table import as_text

FIGURE = ".waves.png"
PLOTTED_LEADS, PLOTTED_SECONDS = 3, 30


@dataclass(frozen=True)
class Settings:
    options: arguments.Options
    fs: float | None
    leads: list[str] | None
    every: float | None
    annotations: Path | None
    plot: bool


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
        self._inputs, self._written = tasks.identities(self.names), {self.table.resolve()}
        tasks.check_free(self.table, self._inputs, self.overwrite)
        rows = self._all_rows(failures := list[Exception]())
        if first := next(rows, None):
            # Without the mark, a spreadsheet reads a name in its own code page.
            encoding = "utf-8" if all(map(str.isascii, map(str, self.names))) else "utf-8-sig"
            with staged(self.table) as path, path.open("w", -1, encoding, "replace", "") as file:
                csv.writer(file).writerows(chain([marking.HEADINGS, first], rows))
        return len(failures)

    def _all_rows(self, failures: list[Exception]) -> Iterator[list[str]]:
        planned = tasks.plan(self.names, Path(), "wfdb")  # for names that WFDB takes, each once
        for task, name in zip(planned, tasks.labels(self.names), strict=True):
            with tasks.told(task.source, self.tell) as failed:
                yield from self._rows(task, name)
            failures += failed

    def _rows(self, task: Task, name: str) -> Iterator[list[str]]:
        settings = self.settings
        parts = tasks.open_all(task.source, settings.fs, settings.leads, self.tell)
        for number, (recording, selection) in enumerate(parts, 1):
            hearts = marking.hearts_of(recording, selection)
            for indices in hearts:
                ending = f"_part{number}" * (len(parts) > 1)
                ending += f"_channel{indices[0]}" * (len(hearts) > 1)
                share = 1 / len(parts) / len(hearts)
                advance = partial(lambda share, x: self.advance(share * x), share)
                marked = marking.mark(recording, indices, settings.options, advance)
                leads = [recording.channels[index] for index in indices]
                yield from self._report(
                    marked, leads, name + ending, f"{task.target.with_suffix('')}{ending}"
                )

    def _report(
        self, marked: Marked, leads: Sequence[Channel], name: str, stem: str
    ) -> Iterator[list[str]]:
        if folder := self.settings.annotations:
            marks = np.stack(jax.tree.leaves(marked.waves), -1)
            endings = wfdb_marks.endings([lead.name for lead in leads])
            paths = [self._claimed(folder / f"{stem}.{ending}") for ending in endings]
            for own, path in zip(marks, paths, strict=True):
                wfdb_marks.write(own, marked.fs, path)
        if self.settings.plot:
            self._draw(marked, leads, name, self._claimed(self.table.parent / f"{stem}{FIGURE}"))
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
        plotting.save(plotting.marked(shown[:PLOTTED_LEADS], marks, start, title), path)
