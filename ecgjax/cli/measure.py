"""The command `ecgjax measure`."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import (
    AxesOption,
    FsOption,
    HeartRateOption,
    InputsArgument,
    LeadsOption,
    OverwriteOption,
    VariableOption,
    heart_rate_of,
    listed,
    progress,
    say,
    summarise,
)


def measure(
    inputs: InputsArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV table to write.")],
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Write a row for each span of this length."),
    ] = None,
    per_beat: Annotated[
        bool, typer.Option("--per-beat", help="Write a row for each beat.")
    ] = False,
    per_lead: Annotated[
        bool,
        typer.Option("--per-lead", help="Write a row of amplitudes and ST levels for each lead."),
    ] = False,
    annotations: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Write a WFDB annotation file for each lead here."),
    ] = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Save figures of the marked waves beside the table.")
    ] = False,
    fs: FsOption = None,
    leads: LeadsOption = None,
    heart_rate: HeartRateOption = "30,270",
    axes: AxesOption = None,
    variable: VariableOption = None,
    id_variable: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The array that holds the name of each record of a data set."
        ),
    ] = None,
    lead_names: Annotated[
        str | None,
        typer.Option(metavar="I,II,...", help="The names of all leads of a data set, in order."),
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Measure the heart rate, intervals, variability, axes and amplitudes of recordings."""
    from ecgjax.bulk import measurements, tasks
    from ecgjax.io import datasets

    if every is not None and not 1 <= every < math.inf:
        raise ValueError(f"--every takes one second or more, not {every:g}")
    if every and per_beat:
        raise ValueError("a row is either a span, by --every, or a beat, by --per-beat; choose one")
    if per_lead and per_beat:
        raise ValueError("a row is a lead, by --per-lead, or a beat, by --per-beat; choose one")
    options, arrays = heart_rate_of(heart_rate), datasets.parse_choice(listed(axes), variable)
    settings = measurements.Settings(
        options,
        fs,
        listed(leads),
        every,
        per_beat,
        annotations,
        plot,
        arrays,
        id_variable,
        per_lead,
        listed(lead_names),
    )
    found = tasks.find(inputs, sets=any(arrays) or bool(id_variable))
    with progress() as bar:
        advance = partial(bar.advance, bar.add_task("measuring", total=len(found.names)))
        failures = measurements.Run(found.names, output, settings, overwrite, say, advance)()
    if failures < len(found.names):
        say(f"{len(found.names) - failures} measured -> {output}")
    summarise(found.skipped, failures, len(found.names))
