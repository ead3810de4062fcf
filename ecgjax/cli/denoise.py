"""`ecgjax denoise`"""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import MethodOption, say


def denoise(
    inputs: Annotated[list[Path], typer.Argument(help="Recordings, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    method: MethodOption = "auto",
    fs: Annotated[float | None, typer.Option(help="Hz, for files that do not state it.")] = None,
    leads: Annotated[
        str | None, typer.Option(help="Channels to filter, by name or from 0, with commas.")
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Save a figure of each too.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace other files in the way; never an input.")
    ] = False,
) -> None:
    """Denoise the ECG channels of recordings. Other channels pass through unchanged."""
    from ecgjax.api import resolve_params
    from ecgjax.cli import bulk, tasks

    chosen = leads.split(",") if leads else None
    settings = bulk.Settings(resolve_params(None, method), {}, fs, chosen, plot)
    planned = tasks.plan(inputs, output, None)
    if failures := bulk.run(planned, settings, overwrite):
        say(f"{failures} of {len(planned)} recordings failed")
        raise typer.Exit(1)
