"""The command `ecgjax tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ecgjax.cli.common import (
    CoordinatorOption,
    FsOption,
    HeartRateOption,
    LeadsOption,
    ParamsOption,
    ProcessesOption,
    ProcessIdOption,
    heart_rate_of,
    leads_of,
    listed,
)
from ecgjax.io.names import printable


def tune(
    inputs: Annotated[list[Path], typer.Argument(help="Noisy recordings, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The JSON file to write.")],
    method: Annotated[
        str | None,
        typer.Option(
            help="The method to tune. By default, that of --params, or else diff-eks.",
            show_default=False,
        ),
    ] = None,
    clean: Annotated[
        Path | None,
        typer.Option(help="The clean reference, or a folder of references named like the inputs."),
    ] = None,
    params: ParamsOption = None,
    only: Annotated[
        str | None, typer.Option(help="Tune only these parameters, separated by commas.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="The number of gradient steps.")] = 100,
    batch_size: Annotated[
        int, typer.Option(min=1, help="The number of 30 s windows in each step.")
    ] = 64,
    fs: FsOption = None,
    leads: LeadsOption = None,
    heart_rate: HeartRateOption = "30,270",
    seed: int = 0,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Tune a method's parameters against clean references, or else by maximum likelihood."""
    import numpy as np

    from ecgjax.api import arguments, jobs
    from ecgjax.api.tuning import hyperparameters
    from ecgjax.bulk import tasks
    from ecgjax.execution import cluster
    from ecgjax.io import params as param_files

    cluster.join(coordinator, processes, process_id)
    options = heart_rate_of(heart_rate)
    given = param_files.load_params(params) if params else None
    start = arguments.resolve(method or ("auto" if given else "diff-eks"), given)
    found = tasks.find(inputs).names
    references = {
        source: clean / name if clean.is_dir() else clean for source, name in found.items() if clean
    }
    tasks.check_not_input([*found, *tasks.find(references.values()).names], output)
    if clean and not clean.is_dir() and len(found) > 1:
        raise ValueError("with several inputs, --clean must be a folder")

    # Windows with the same sampling rate and length go into one job, whichever file they are from.
    pools: dict[tuple[float, int], list[Any]] = {}
    for source in cluster.share(list(found)):
        noisy = leads_of(source, fs, leads)
        truth = leads_of(references[source], fs, leads) if clean else noisy
        if [(rate, x.size) for rate, x in noisy] != [(rate, x.size) for rate, x in truth]:
            raise ValueError(f"{references[source]} and {source} differ in leads, rate or length")
        for (rate, samples), (_, reference) in zip(noisy, truth, strict=True):
            pair = [samples, reference] if clean else [samples]
            rows = [jobs.prepare(x, rate, start, options).signals[:, 0] for x in pair]
            pools.setdefault((rate, rows[0].shape[-1]), []).append(rows)
    examples = []
    for (rate, _), parts in pools.items():
        signals, *targets = (np.concatenate(rows) for rows in zip(*parts, strict=True))
        job = jobs.prepare(signals, rate, start, options)
        examples.append(
            (job, job.layout.to_rows(arguments.as_signals(targets[0])) if clean else None)
        )

    optimisation = hyperparameters.Optimisation(listed(only) or None, None, steps, batch_size, seed)
    tuned = hyperparameters.tune_rows(examples, start, optimisation, cluster.summed)
    if cluster.is_first():
        param_files.save_params(tuned.params, output)
        first, last = tuned.losses[0], tuned.losses[-1]
        typer.echo(printable(f"loss {first:.3f} -> {last:.3f}; saved {output}"))
