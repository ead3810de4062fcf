"""The command `ecgjax denoise`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import (
    AxesOption,
    CoordinatorOption,
    FsOption,
    HeartRateOption,
    InputsArgument,
    LeadsOption,
    MethodOption,
    OverwriteOption,
    ParamsOption,
    ProcessesOption,
    ProcessIdOption,
    VariableOption,
    heart_rate_of,
    listed,
    progress,
    say,
    summarise,
)


def denoise(
    inputs: InputsArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    method: MethodOption = "auto",
    params: ParamsOption = None,
    fs: FsOption = None,
    leads: LeadsOption = None,
    format_name: Annotated[
        str | None,
        typer.Option(
            "--format", help="wfdb, edf, csv, tsv or npy. By default, the input's format."
        ),
    ] = None,
    heart_rate: HeartRateOption = "30,270",
    plot: Annotated[
        bool, typer.Option("--plot", help="Also save a figure of each recording.")
    ] = False,
    quality: Annotated[
        bool, typer.Option("--quality", help="Also list the spans whose quality is below 0.5.")
    ] = False,
    overwrite: OverwriteOption = False,
    axes: AxesOption = None,
    variable: VariableOption = None,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Denoise the ECG channels of recordings. Other channels pass through unchanged."""
    from ecgjax.api.arguments import resolve
    from ecgjax.bulk import runs, tasks
    from ecgjax.execution import cluster
    from ecgjax.io import datasets
    from ecgjax.io.params import load_params

    cluster.join(coordinator, processes, process_id)
    options = heart_rate_of(heart_rate)
    chosen = resolve(method, load_params(params) if params else None).params
    extras = (tasks.FIGURE_SUFFIX,) * plot + (tasks.SPANS_SUFFIX,) * quality
    arrays = datasets.parse_choice(listed(axes), variable)
    settings = runs.Settings(chosen, options, fs, listed(leads), extras, arrays)
    found = tasks.find(inputs, output, sets=any(arrays))
    planned = tasks.plan(found.names, output, format_name)
    with progress() as bar:
        advance = partial(bar.advance, bar.add_task("denoising", total=len(cluster.share(planned))))
        failures = runs.Run(planned, settings, overwrite, say, advance)()
    summarise(found.skipped if cluster.is_first() else {}, failures, len(cluster.share(planned)))
