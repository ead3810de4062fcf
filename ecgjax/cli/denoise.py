"""`ecgjax denoise`"""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import (
    CoordinatorOption,
    FsOption,
    HeartRateOption,
    LeadsOption,
    MethodOption,
    ParamsOption,
    ProcessesOption,
    ProcessIdOption,
    listed,
    numbers,
    say,
)


def denoise(
    inputs: Annotated[list[Path], typer.Argument(help="Recordings, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    method: MethodOption = "auto",
    params: ParamsOption = None,
    fs: FsOption = None,
    leads: LeadsOption = None,
    format_name: Annotated[
        str | None, typer.Option("--format", help="wfdb, edf, csv, tsv or npy; else the input's.")
    ] = None,
    heart_rate: HeartRateOption = "30,270",
    plot: Annotated[bool, typer.Option("--plot", help="Save a figure of each too.")] = False,
    quality: Annotated[
        bool, typer.Option("--quality", help="List the spans not to be trusted beside each too.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace other files in the way; never an input.")
    ] = False,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Denoise the ECG channels of recordings. Other channels pass through unchanged."""
    from ecgjax.api.arguments import Options, tempo_of
    from ecgjax.api.functions import resolve_params
    from ecgjax.api.stored import load_params
    from ecgjax.cli import bulk, tasks
    from ecgjax.execution import cluster

    cluster.join(coordinator, processes, process_id)
    options: Options = {"heart_rate": numbers(heart_rate, "--heart-rate")}
    tempo_of(options["heart_rate"])
    chosen = resolve_params(load_params(params) if params else None, method)
    settings = bulk.Settings(chosen, options, fs, listed(leads))
    extras = (tasks.FIGURE,) * plot + (tasks.SPANS,) * quality
    planned = tasks.plan(inputs, output, format_name, extras)
    if failures := bulk.run(planned, settings, overwrite):
        say(f"{failures} of {len(cluster.share(planned))} recordings failed")
        raise typer.Exit(1)
