"""The run of `ecgjax denoise`. A file that fails is reported, and the run continues."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ecgjax import io
from ecgjax.api.arguments import Options
from ecgjax.bulk import figures, heart_check, sets
from ecgjax.bulk.delivery import Delivery
from ecgjax.bulk.heart_check import NoHeartFound
from ecgjax.bulk.locks import locked
from ecgjax.bulk.manifests import Manifest, source_id
from ecgjax.bulk.recordings import Spans, blocks_of, denoise_recording, untrusted_spans
from ecgjax.bulk.stamps import fingerprint, stamps_of
from ecgjax.bulk.tasks import (
    FIGURE_SUFFIX,
    SPANS_SUFFIX,
    Reporter,
    Task,
    annotation_files,
    errors_reported,
    file_ids,
    files_of,
    open_all,
    open_data_set,
    warnings_reported,
)
from ecgjax.execution import cluster
from ecgjax.filters.params import Params
from ecgjax.io import datasets, permissions
from ecgjax.io.atomic import staged
from ecgjax.io.formats import TABLES, by_extension
from ecgjax.io.gzipped import with_stem_suffix
from ecgjax.io.leads import Selection
from ecgjax.io.names import printable
from ecgjax.io.tables.writer import as_text, write_rows
from ecgjax.methods.status import Status

# The outputs of a task, and the error to raise if no ECG was found in its input.
Outcome = tuple[list[Path], NoHeartFound | None]


@dataclass(frozen=True)
class Settings:
    """The options of `ecgjax denoise` that affect the outputs.

    Their `repr` is hashed into each manifest, so that a rerun with other settings redoes the work.
    """

    params: Params
    options: Options
    fs: float | None
    leads: list[str] | None
    extras: tuple[str, ...]  # the suffixes of the extra files to write beside each output
    arrays: datasets.Choice


@dataclass
class Run:
    """One run of `ecgjax denoise`. Call it to do the work."""

    tasks: Sequence[Task]
    settings: Settings
    overwrite: bool
    report: Reporter
    advance: Callable[[float], None]  # receives increments of progress, 1 in all for each task

    def __call__(self) -> int:
        """Do the tasks assigned to this process of the cluster, and return how many failed."""
        self._inputs = file_ids(task.source for task in self.tasks)
        self._targets = {task.target for task in self.tasks}
        failures = 0
        for task in cluster.share(self.tasks):
            with errors_reported(task.source, self.report) as failed:
                # The folder is shared, so its permissions must follow all the inputs.
                permissions.make_folder(task.target.parent)
                with permissions.only_inputs(files_of(task.source)):
                    self._do(task)
            failures += len(failed)
        return failures

    def _do(self, task: Task) -> None:
        """Do one task, unless its manifest shows that it is done already."""
        config, stamps = (version("ecgjax"), self.settings), stamps_of(files_of(task.source))
        if (manifest := Manifest(*task)).is_done(config, stamps):
            for path in filter(Path.exists, (*manifest.outputs, manifest.path)):
                permissions.apply(path, path)  # the input may have been made private since
            self.report(f"{task.source}: already done")
            return self.advance(1)
        with locked(task.target):
            manifest = Manifest(*task)  # read it again: another run may have just written it
            delivery = Delivery(
                task.target, manifest, stamps, self._inputs, self._targets, self.overwrite
            )
            if datasets.is_data_set(task.source, self.settings.arrays):
                state = fingerprint((config, source_id(task.source)), stamps)
                outputs, error = self._do_data_set(task, delivery, state)
            else:
                outputs, error = self._do_recordings(task, delivery)
            self.report(f"{task.source} -> {', '.join(map(str, outputs))}")
            if error:  # leave the task unfinished, so that a rerun reports the error again
                raise error
            manifest.finish(delivery.digests, config, stamps)

    def _do_recordings(self, task: Task, delivery: Delivery) -> Outcome:
        (source, target), settings = task, self.settings
        parts = open_all(source, settings.fs, settings.leads, self.report)
        outputs = [with_stem_suffix(target, f"_part{n + 1}") for n in range(len(parts))]
        outputs = outputs if len(parts) > 1 else [target]
        with delivery.staged(outputs) as scratch:
            has_heart = [
                self._denoise(source, *part, scratch / path.name, 1 / len(parts))
                for part, path in zip(parts, outputs, strict=True)
            ]
        return outputs, None if any(has_heart) else heart_check.recording_error(*parts[0])

    def _do_data_set(self, task: Task, delivery: Delivery, state: str) -> Outcome:
        (source, target), settings = task, self.settings
        if settings.extras or target.suffix != source.suffix:
            raise ValueError("a data set keeps its format, and takes no --plot or --quality")
        with (
            sets.work_folder(target) as work,
            delivery.staged([target]) as scratch,
            ExitStack() as stack,
        ):
            dataset = open_data_set(source, settings.arrays, settings.fs, work, self.report, stack)
            sets.Denoising(
                dataset,
                sets.leads_of(dataset, settings.leads),
                settings.params,
                settings.options,
                lambda message: self.report(f"{source}: {message}"),
                self.advance,
            ).write(scratch / target.name, work, state, delivery.stamps)
            jobs = sets.small_jobs(dataset, settings.options)
            error = None if settings.leads else heart_check.data_set_error(dataset)
            return [target], None if error and heart_check.finds_hearts_in_data_set(jobs) else error

    def _denoise(
        self,
        source: Path,
        recording: io.Recording,
        selection: Selection,
        target: Path,
        share: float,
    ) -> bool:
        """Denoise one recording, and write it to `target` with any extra files beside it.

        `share` is this recording's fraction of the task's progress. The result is False only if the
        check for an ECG applies and finds none.
        """
        settings = self.settings
        denoised = partial(
            denoise_recording, recording, params=settings.params, options=settings.options
        )
        clean, statuses = denoised(selection, advance=lambda x: self.advance(x * share))
        if Status.UNSHARED_BEATS in statuses.values():
            warning = heart_check.unshared_beats_warning(recording, selection.indices)
            self.report(f"warning: {source}: {warning}")
            selection = selection._replace(one_heart=False)
            clean, statuses = denoised(selection, advance=lambda _: None)
        names = {index: clean.channels[index].name or f"channel {index}" for index in statuses}
        for index, status in statuses.items():
            if status:
                self.report(f"warning: {source}: {names[index]} {status.message}")
        with warnings_reported(source, self.report):
            io.write(clean, target)
        for dropped in _copy_annotations(source, recording, target):
            self.report(f"warning: {source}: a {target.suffix} file has no place for {dropped}")
        stem = target.with_suffix("") if by_extension(target) == "wfdb" else target
        spans = untrusted_spans(recording, selection, settings.options) if settings.extras else {}
        if SPANS_SUFFIX in settings.extras:
            _write_spans(spans, names, Path(f"{stem}{SPANS_SUFFIX}"))
        if FIGURE_SUFFIX in settings.extras:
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
                figure = plotting.before_and_after(traces, title)
                plotting.save(figure, Path(f"{stem}{FIGURE_SUFFIX}"))
        if settings.leads or not heart_check.applies(recording, selection):
            return True
        blocks = blocks_of(recording, selection, "bank", settings.options)
        return heart_check.finds_heart(block.job for block in blocks)


def _copy_annotations(source: Path, recording: io.Recording, target: Path) -> list[str]:
    """Copy the input's annotation files beside a WFDB output.

    Return a description of each annotation or text column that the output format cannot hold.
    """
    kind, dropped = by_extension(target), []
    for path in annotation_files(source):
        if kind == "wfdb":
            with staged(target.with_suffix(path.suffix)) as unfinished:
                shutil.copyfile(path, unfinished)
        else:
            dropped.append(f"the annotations in {path.name}")
    if recording.annotations and kind not in ("wfdb", "edf"):
        dropped.append(f"its {len(recording.annotations)} annotations")
    if kind not in TABLES:
        dropped += [
            f"its text column {name!r}" for name, _ in recording.extras.get("text_columns", ())
        ]
    return dropped


def _write_spans(spans: dict[int, Spans], names: dict[int, str], path: Path) -> None:
    rows = (
        [index, as_text(names[index]), *span]
        for index, found in spans.items()
        for span in found.round(6).tolist()
    )
    with staged(path) as unfinished:
        write_rows([["channel", "name", "start (s)", "end (s)"], *rows], unfinished)
