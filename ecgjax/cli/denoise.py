"""`ecgjax denoise`"""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import FsOption, LeadsOption, MethodOption, ParamsOption, listed, say


def denoise(
    inputs: Annotated[list[Path], typer.Argument(help="Recordings, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    method: MethodOption = "auto",
    params: ParamsOption = None,
    fs: FsOption = None,
    leads: LeadsOption = None,
    plot: Annotated[bool, typer.Option("--plot", help="Save a figure of each too.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace other files in the way; never an input.")
    ] = False,
) -> None:
    """Denoise the ECG channels of recordings. Other channels pass through unchanged."""
    from ecgjax.api import resolve_params
    from ecgjax.cli import bulk, tasks
    from ecgjax.stored import load_params

    chosen = resolve_params(load_params(params) if params else None, method)
    settings = bulk.Settings(chosen, {}, fs, listed(leads), plot)
    planned = tasks.plan(inputs, output, None)
    if failures := bulk.run(planned, settings, overwrite):
        say(f"{failures} of {len(planned)} recordings failed")
        raise typer.Exit(1)
