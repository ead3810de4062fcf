"""Working through the tasks of `ecgjax denoise`. A bad file is reported, and the rest go on."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ecgjax import io
from ecgjax.api.arguments import Options
from ecgjax.bulk import figures, guard, sets
from ecgjax.bulk.delivery import Delivery
from ecgjax.bulk.guard import NoHeart
from ecgjax.bulk.locks import locked
from ecgjax.bulk.notes import Note, source_id
from ecgjax.bulk.recordings import Spans, blocks_of, denoise_recording, untrusted_spans
from ecgjax.bulk.stamps import stamps_of, state_of
from ecgjax.bulk.tasks import (
    FIGURE,
    SPANS,
    Task,
    Tell,
    annotation_files,
    doubts_told,
    files_of,
    identities,
    open_all,
    open_set,
    told,
)
from ecgjax.execution import cluster
from ecgjax.filters.params import Params
from ecgjax.io import datasets, permissions
from ecgjax.io.atomic import staged
from ecgjax.io.formats import TABLES, by_ending
from ecgjax.io.gzipped import with_addition
from ecgjax.io.leads import Selection
from ecgjax.io.names import printable
from ecgjax.io.tables.writer import as_text, write_rows
from ecgjax.methods.status import Status

Outcome = tuple[list[Path], NoHeart | None]  # the outputs, and why they may not be trusted


@dataclass(frozen=True)
class Settings:
    params: Params
    options: Options
    fs: float | None
    leads: list[str] | None
    extras: tuple[str, ...]  # the endings of what is written beside each output
    arrays: datasets.Choice


@dataclass
class Run:
    tasks: Sequence[Task]
    settings: Settings
    overwrite: bool
    tell: Tell
    advance: Callable[[float], None]  # by one for each task

    def __call__(self) -> int:
        """Do this process's share, and return how many failed."""
        self._inputs = identities(task.source for task in self.tasks)
        self._targets = {task.target for task in self.tasks}
        failures = 0
        for task in cluster.share(self.tasks):
            with told(task.source, self.tell) as failed:
                permissions.make_folder(task.target.parent)  # it may get any input's output
                with permissions.only_inputs(files_of(task.source)):
                    self._do(task)
            failures += len(failed)
        return failures

    def _do(self, task: Task) -> None:
        recipe, stamps = (version("ecgjax"), self.settings), stamps_of(files_of(task.source))
        if (note := Note(*task)).is_done(recipe, stamps):
            for path in filter(Path.exists, (*note.outputs, note.path)):
                permissions.apply(path, path)  # the input may have been made private since
            self.tell(f"{task.source}: already done")
            return self.advance(1)
        with locked(task.target):
            note = Note(*task)  # again, since another run may have written it up to now
            delivery = Delivery(
                task.target, note, stamps, self._inputs, self._targets, self.overwrite
            )
            if datasets.is_one(task.source, self.settings.arrays):
                state = state_of((recipe, source_id(task.source)), stamps)
                outputs, doubt = self._do_data_set(task, delivery, state)
            else:
                outputs, doubt = self._do_recordings(task, delivery)
            self.tell(f"{task.source} -> {', '.join(map(str, outputs))}")
            if doubt:  # and not finished, so that a rerun says so again
                raise doubt
            note.finish(delivery.made, recipe, stamps)

    def _do_recordings(self, task: Task, delivery: Delivery) -> Outcome:
        (source, target), settings = task, self.settings
        parts = open_all(source, settings.fs, settings.leads, self.tell)
        outputs = [with_addition(target, f"_part{n + 1}") for n in range(len(parts))]
        outputs = outputs if len(parts) > 1 else [target]
        with delivery.staged(outputs) as scratch:
            hearts = [
                self._denoise(source, *part, scratch / path.name, 1 / len(parts))
                for part, path in zip(parts, outputs, strict=True)
            ]
        return outputs, None if any(hearts) else guard.of_recording(*parts[0])

    def _do_data_set(self, task: Task, delivery: Delivery, state: str) -> Outcome:
        (source, target), settings = task, self.settings
        if settings.extras or target.suffix != source.suffix:
            raise ValueError("a data set keeps its format, and takes no --plot or --quality")
        with (
            sets.work_folder(target) as work,
            delivery.staged([target]) as scratch,
            ExitStack() as stack,
        ):
            dataset = open_set(source, settings.arrays, settings.fs, work, self.tell, stack)
            sets.Denoising(
                dataset,
                sets.leads_of(dataset, settings.leads),
                settings.params,
                settings.options,
                lambda message: self.tell(f"{source}: {message}"),
                self.advance,
            ).write(scratch / target.name, work, state, delivery.stamps)
            jobs = sets.few_at_a_time(dataset, settings.options)
            doubt = None if settings.leads else guard.of_data_set(dataset)
            return [target], None if doubt and guard.finds_heart(jobs) else doubt

    def _denoise(
        self,
        source: Path,
        recording: io.Recording,
        selection: Selection,
        target: Path,
        share: float,
    ) -> bool:
        """Whether the channels may be taken to hold a heart."""
        settings = self.settings
        denoised = partial(
            denoise_recording, recording, params=settings.params, options=settings.options
        )
        clean, statuses = denoised(selection, advance=lambda x: self.advance(x * share))
        if Status.UNSHARED_BEATS in statuses.values():
            self.tell(f"warning: {source}: {guard.told_apart(recording, selection.indices)}")
            selection = selection._replace(one_heart=False)
            clean, statuses = denoised(selection, advance=lambda _: None)
        names = {index: clean.channels[index].name or f"channel {index}" for index in statuses}
        for index, status in statuses.items():
            if status:
                self.tell(f"warning: {source}: {names[index]} {status.message}")
        with doubts_told(source, self.tell):
            io.write(clean, target)
        for lost in _carry_along(source, recording, target):
            self.tell(f"warning: {source}: a {target.suffix} file has no place for {lost}")
        beside = target.with_suffix("") if by_ending(target) == "wfdb" else target
        spans = untrusted_spans(recording, selection, settings.options) if settings.extras else {}
        if SPANS in settings.extras:
            _write_spans(spans, names, Path(f"{beside}{SPANS}"))
        if FIGURE in settings.extras:
            from ecgjax import plotting

            traces = []
            for index in selection.indices[: plotting.MAX_LEADS]:
                before, after = recording.channels[index], clean.channels[index]
                label = f"{names[index]} ({before.unit})" if before.unit else names[index]
                traces.append(
                    plotting.Trace(label, before.fs, before.samples, after.samples, spans[index])
                )
            title = f"{printable(source.stem)}, by {settings.params.method}"
            with figures.literal_text():
                plotting.save(plotting.before_and_after(traces, title), Path(f"{beside}{FIGURE}"))
        if settings.leads or not guard.applies(recording, selection):
            return True
        blocks = blocks_of(recording, selection, "bank", settings.options)
        return guard.finds_heart(block.job for block in blocks)


def _carry_along(source: Path, recording: io.Recording, target: Path) -> list[str]:
    """Copy the annotation files if the output can have them, and say what it cannot have."""
    kind, lost = by_ending(target), []
    for path in annotation_files(source):
        if kind == "wfdb":
            with staged(target.with_suffix(path.suffix)) as unfinished:
                shutil.copyfile(path, unfinished)
        else:
            lost.append(f"the annotations in {path.name}")
    if recording.annotations and kind not in ("wfdb", "edf"):
        lost.append(f"its {len(recording.annotations)} annotations")
    if kind not in TABLES:
        lost += [
            f"its text column {name!r}" for name, _ in recording.extras.get("text_columns", ())
        ]
    return lost


def _write_spans(spans: dict[int, Spans], names: dict[int, str], path: Path) -> None:
    rows = (
        [index, as_text(names[index]), *span]
        for index, found in spans.items()
        for span in found.round(6).tolist()
    )
    with staged(path) as unfinished:
        write_rows([["channel", "name", "start (s)", "end (s)"], *rows], unfinished)
