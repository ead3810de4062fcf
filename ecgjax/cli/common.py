"""Options and helpers that several commands share."""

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
    bool, typer.Option("--overwrite", help="Replace existing files. Inputs are never replaced.")
]
MethodOption = Annotated[
    str, typer.Option(help="The denoising method. docs/which-method.md compares them.")
]
FsOption = Annotated[
    float | None, typer.Option(help="The sampling rate in Hz, for files that do not state it.")
]
LeadsOption = Annotated[
    str | None,
    typer.Option(help="The ECG channels, by name or by index from 0, separated by commas."),
]
AxesOption = Annotated[
    str | None,
    typer.Option(help="The axes of a data set's array in order, such as record,time,lead."),
]
VariableOption = Annotated[
    str | None, typer.Option(help="The name of the array of samples in an .npz or HDF5 file.")
]
ParamsOption = Annotated[
    Path | None, typer.Option(help="A parameter file saved by `tune` or `adapt`.")
]
HeartRateOption = Annotated[
    str,
    typer.Option(
        metavar="LOW,HIGH", help="The range of heart rates in bpm, such as 400,800 for a mouse."
    ),
]
CoordinatorOption = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        envvar="ECGJAX_COORDINATOR",
        help="To run on a cluster: the address of process 0, or 'auto' under Slurm or Open MPI.",
    ),
]
ProcessesOption = Annotated[
    int | None,
    typer.Option(envvar="ECGJAX_PROCESSES", help="The number of processes in the cluster."),
]
ProcessIdOption = Annotated[
    int | None, typer.Option(envvar="ECGJAX_PROCESS_ID", help="The index of this process, from 0.")
]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command with the shared handling of errors and file permissions.

    A ValueError or an OSError becomes a one-line message and exit status 2. No output is more
    readable than the inputs.
    """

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
    """Split a comma-separated option into its non-empty items."""
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def numbers(text: str, option: str) -> tuple[Any, ...]:
    """Parse a comma-separated list of numbers. `option` is the flag to name in an error."""
    try:
        return tuple(map(float, listed(text)))
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas between them, not {text!r}") from None


def heart_rate_of(text: str) -> "Options":
    """Parse and check --heart-rate, and return it as the option `heart_rate`."""
    from ecgjax.api.arguments import time_scale_of

    time_scale_of(heart_rate := numbers(text, "--heart-rate"))
    return {"heart_rate": heart_rate}


def leads_of(path: Path, fs: float | None, leads: str | None) -> list[tuple[float, "np.ndarray"]]:
    """Return the sampling rate and the samples of each ECG lead in a file."""
    from ecgjax.bulk.tasks import open_ecg

    try:
        recording, selection = open_ecg(path, fs, listed(leads), say)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    chosen = (recording.channels[index] for index in selection.indices)
    return [(lead.fs, lead.samples) for lead in chosen]


def summarise(skipped: Mapping[str, int], failures: int, inputs: int) -> None:
    """Print how many files were skipped and how many failed, and exit with 1 if any failed."""
    if skipped:
        counts = ", ".join(f"{count} {ending}" for ending, count in sorted(skipped.items()))
        say(f"passed over {sum(skipped.values())} files of no known layout: {counts}")
    if failures:
        say(f"{failures} of {inputs} recordings failed")
        raise typer.Exit(1)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecgjax"


def say(message: str) -> None:
    """Print a message to standard error, with control characters escaped."""
    typer.echo(printable(message), err=True)


def progress() -> "Progress":
    """Return a progress bar on standard error, which shows only in a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)
