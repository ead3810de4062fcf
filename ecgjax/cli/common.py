"""What the commands share."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecgjax.io import permissions
from ecgjax.io.names import printable

if TYPE_CHECKING:
    import numpy as np
    from rich.progress import Progress

    from ecgjax.api.arguments import Options

InputsArgument = Annotated[list[Path], typer.Argument(help="Recordings, or folders of them.")]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace other files in the way; never an input.")
]
MethodOption = Annotated[str, typer.Option(help="The filter; docs/which-method.md compares them.")]
FsOption = Annotated[float | None, typer.Option(help="Hz, for files that do not state it.")]
LeadsOption = Annotated[
    str | None, typer.Option(help="The ECG channels, by name or number from 0, with commas.")
]
AxesOption = Annotated[
    str | None, typer.Option(help="Of many records in one array, in order: record,time,lead.")
]
VariableOption = Annotated[str | None, typer.Option(help="The array, in an .npz or HDF5 file.")]
ParamsOption = Annotated[Path | None, typer.Option(help="Parameters that `tune` or `adapt` saved.")]
HeartRateOption = Annotated[
    str, typer.Option(metavar="LOW,HIGH", help="Beats a minute; 400,800 for a mouse.")
]
CoordinatorOption = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        envvar="ECGJAX_COORDINATOR",
        help="Join a cluster at process 0's address, or 'auto' under Slurm or Open MPI.",
    ),
]
ProcessesOption = Annotated[int | None, typer.Option(envvar="ECGJAX_PROCESSES")]
ProcessIdOption = Annotated[int | None, typer.Option(envvar="ECGJAX_PROCESS_ID")]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Bad input ends in one line and status 2. Outputs are no more readable than the inputs."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with permissions.private_by_default():
                function(*args, **kwargs)
        except (ValueError, OSError) as error:
            say(f"error: {error}")
            raise typer.Exit(2) from error

    return run


def listed(text: str | None) -> list[str]:
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def numbers(text: str, option: str) -> tuple[Any, ...]:
    try:
        return tuple(map(float, listed(text)))
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas between them, not {text!r}") from None


def heart_rate_of(text: str) -> "Options":
    from ecgjax.api.arguments import time_scale_of

    time_scale_of(heart_rate := numbers(text, "--heart-rate"))
    return {"heart_rate": heart_rate}


def leads_of(path: Path, fs: float | None, leads: str | None) -> list[tuple[float, "np.ndarray"]]:
    """The rate and the samples of each ECG lead in a file."""
    from ecgjax.bulk.tasks import open_ecg

    try:
        recording, selection = open_ecg(path, fs, listed(leads), say)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    chosen = (recording.channels[index] for index in selection.indices)
    return [(lead.fs, lead.samples) for lead in chosen]


def conclude(passed_over: Mapping[str, int], failures: int, inputs: int) -> None:
    if passed_over:
        counts = ", ".join(f"{count} {ending}" for ending, count in sorted(passed_over.items()))
        say(f"passed over {sum(passed_over.values())} files of no known layout: {counts}")
    if failures:
        say(f"{failures} of {inputs} recordings failed")
        raise typer.Exit(1)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecgjax"


def say(message: str) -> None:
    typer.echo(printable(message), err=True)


def progress() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)
