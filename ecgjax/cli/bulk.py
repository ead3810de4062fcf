"""Working through the tasks of `ecgjax denoise`. A bad file is reported, and the rest go on."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ecgjax import io
from ecgjax.api.arguments import Options
from ecgjax.bulk.recordings import Spans, denoise_recording, untrusted_spans
from ecgjax.cli.common import progress, say
from ecgjax.cli.tasks import FIGURE, SPANS, Task, files_of, identity, open_ecg
from ecgjax.execution import cluster
from ecgjax.filters.params import Params
from ecgjax.io.atomic import staged
from ecgjax.io.leads import Selection
from ecgjax.io.table import as_text

PLOTTED_LEADS = 3


@dataclass(frozen=True)
class Settings:
    params: Params
    options: Options
    fs: float | None
    leads: list[str] | None


def run(tasks: Sequence[Task], settings: Settings, overwrite: bool) -> int:
    """Do this process's share, and return how many failed."""
    inputs = {identity(path) for task in tasks for path in files_of(task.source)}
    tasks = cluster.share(tasks)
    recipe, failures = (version("ecgjax"), settings), 0
    with progress() as bar:
        advance = partial(bar.advance, bar.add_task("denoising", total=len(tasks)))
        for task in tasks:
            try:
                if task.is_done(recipe):
                    say(f"{task.source}: already done")
                    advance(1)
                    continue
                recording, selection = open_ecg(task.source, settings.fs, settings.leads)
                task.begin(inputs, overwrite)
                _denoise(task, recording, selection, settings, advance)
                task.finish(recipe)
                say(f"{task.source} -> {task.target}")
            except Exception as error:  # whatever a reader makes of a damaged file
                kind = (
                    "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
                )
                say(f"error: {task.source}: {kind}{error}")
                failures += 1
    return failures


def _denoise(
    task: Task,
    recording: io.Recording,
    selection: Selection,
    settings: Settings,
    advance: Callable[[float], None],
) -> None:
    clean, statuses = denoise_recording(
        recording, selection, settings.params, settings.options, advance
    )
    names = {index: clean.channels[index].name or f"channel {index}" for index in statuses}
    for index, status in statuses.items():
        if status:
            say(f"warning: {task.source}: {names[index]} {status.message}")
    io.write(clean, task.target)
    spans = untrusted_spans(recording, selection, settings.options) if task.extras else {}
    if SPANS in task.extras:
        _write_spans(spans, names, task.beside(SPANS))
    if FIGURE in task.extras:
        from ecgjax import plotting

        traces = []
        for index in selection.indices[:PLOTTED_LEADS]:
            before, after = recording.channels[index], clean.channels[index]
            label = f"{names[index]} ({before.unit})" if before.unit else names[index]
            traces.append(
                plotting.Trace(label, before.fs, before.samples, after.samples, spans[index])
            )
        title = f"{task.source.stem}, by {settings.params.method}"
        plotting.save(plotting.before_and_after(traces, title), task.beside(FIGURE))


def _write_spans(spans: dict[int, Spans], names: dict[int, str], path: Path) -> None:
    with staged(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["channel", "name", "start (s)", "end (s)"])
        for index, rows in spans.items():
            table.writerows([index, as_text(names[index]), *row] for row in rows.round(6).tolist())
