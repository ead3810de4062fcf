"""Working through the tasks of `ecgjax denoise`. A bad file is reported, and the rest go on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

from ecgjax import io
from ecgjax.arguments import Options
from ecgjax.cli import cluster
from ecgjax.cli.common import progress, say
from ecgjax.cli.tasks import Task, files_of, identity, open_ecg
from ecgjax.io.leads import Selection
from ecgjax.params import Params
from ecgjax.recordings import denoise_recording

PLOTTED_LEADS = 3


@dataclass(frozen=True)
class Settings:
    params: Params
    options: Options
    fs: float | None
    leads: list[str] | None
    plot: bool


def run(tasks: Sequence[Task], settings: Settings, overwrite: bool) -> int:
    """Do this process's share, and return how many failed."""
    inputs = {identity(path) for task in tasks for path in files_of(task.source)}
    tasks = cluster.share(tasks)
    recipe, failures = (version("ecgjax"), settings), 0
    with progress() as bar:
        advance = partial(bar.advance, bar.add_task("denoising", total=len(tasks)))
        for task in tasks:
            try:
                if task.is_done(recipe, settings.plot):
                    say(f"{task.source}: already done")
                    advance(1)
                    continue
                recording, selection = open_ecg(task.source, settings.fs, settings.leads)
                task.begin(inputs, settings.plot, overwrite)
                _denoise(task, recording, selection, settings, advance)
                task.finish(recipe, settings.plot)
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
    if settings.plot:
        from ecgjax import plotting

        traces = []
        for index in selection.indices[:PLOTTED_LEADS]:
            before, after = recording.channels[index], clean.channels[index]
            label = f"{names[index]} ({before.unit})" if before.unit else names[index]
            traces.append(plotting.Trace(label, before.fs, before.samples, after.samples))
        title = f"{task.source.stem}, by {settings.params.method}"
        plotting.save(plotting.before_and_after(traces, title), task.figure)
