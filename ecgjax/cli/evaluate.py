"""The command `ecgjax evaluate`."""

from functools import partial
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecgjax.cli.common import (
    CoordinatorOption,
    FsOption,
    ProcessesOption,
    ProcessIdOption,
    cache_folder,
    listed,
    numbers,
    progress,
    say,
)
from ecgjax.io.names import printable

if TYPE_CHECKING:
    import pandas as pd

    from ecgjax.evaluation.loading import Clips, ClipSettings

SYNTHETIC_RATE, SYNTHETIC_RECORDS = 250, 16
TABLE, FIGURE, COMPARISON = "evaluation.csv", "evaluation.png", "comparison.csv"


def evaluate(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(help="Clean recordings, or folders of them. By default, synthetic ECG."),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "results"
    ),
    database: Annotated[
        str | None, typer.Option(help="The name of a PhysioNet database to use.")
    ] = None,
    methods: Annotated[
        str,
        typer.Option(
            help="Methods separated by commas, or the baselines highpass, bandpass, wavelet."
        ),
    ] = "auto,eks,diff-eks",
    params: Annotated[
        list[Path] | None, typer.Option(help="A parameter file to evaluate as one more method.")
    ] = None,
    noises: Annotated[
        str,
        typer.Option(
            help="The kinds of noise, separated by commas: white, pink, brown, mains, ma (muscle), "
            "em (electrode motion) or bw (baseline wander)."
        ),
    ] = "white,pink",
    snrs: Annotated[str, typer.Option(help="Input SNRs in dB, separated by commas.")] = "-5,0,5,10",
    metrics: Annotated[
        str | None,
        typer.Option(
            help="The metrics, separated by commas: snr_improvement, prd, correlation, msewprd, "
            "r_error, st_error, t_error, qt_error, beats_erased or beats_drawn. By default, the "
            "first four."
        ),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="METHOD", help="Compare the other methods with this one statistically."
        ),
    ] = None,
    nstdb: Annotated[
        Path | None,
        typer.Option(
            help="A folder with the noise records ma, em and bw. By default, from PhysioNet."
        ),
    ] = None,
    seconds: Annotated[float, typer.Option(min=2, help="The length of a clip in seconds.")] = 30,
    clips: Annotated[int, typer.Option(min=1, help="The number of clips from each record.")] = 1,
    fs: FsOption = None,
    leads: Annotated[
        str | None,
        typer.Option(help="Leads separated by commas, or 'all'. By default, the first ECG lead."),
    ] = None,
    seed: int = 0,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Add noise to clean ECG, denoise it, and write evaluation.csv and evaluation.png."""
    import jax
    import pandas as pd

    from ecgjax import evaluation
    from ecgjax.bulk import tasks
    from ecgjax.evaluation import loading, physionet, scoring, sources, sweeps
    from ecgjax.execution import cluster
    from ecgjax.io.params import load_params

    cluster.join(coordinator, processes, process_id)
    chosen: dict[str, Any] = {name: name for name in listed(methods)}
    for name in chosen:
        sweeps.check_name(name)
    chosen |= {str(path): load_params(path) for path in params or ()}
    if against is not None and against not in chosen:
        raise ValueError(f"--against takes one of the methods {', '.join(chosen)}, not {against!r}")
    levels, kinds, named = numbers(snrs, "--snrs"), listed(noises), listed(leads)
    columns = [*scoring.by_column(listed(metrics) or [*scoring.WAVEFORM])]
    cache = cache_folder() / "physionet"
    paths = list(tasks.find(inputs or (), output).names)
    paths += physionet.headers(database, cache) if database else []
    for name in (TABLE, COMPARISON):
        tasks.check_not_input(paths, output / name)
    if (records := [kind for kind in kinds if kind in sources.RECORDED]) and not nstdb:
        nstdb = physionet.headers("nstdb", cache, records)[0].parent

    signal_key, key = jax.random.split(jax.random.key(seed))
    cutting = loading.ClipSettings(
        seconds, named[0] if len(named) == 1 else named or None, clips, fs
    )
    batches, failures = (
        _load_clips(paths, cutting) if paths else (_synthetic_clips(signal_key, cutting), 0)
    )
    tables = []
    with progress() as bar:
        for batch in batches:
            recorded = evaluation.load_noise(nstdb, batch.fs) if nstdb and records else {}
            options = {"methods": chosen, "snrs": levels, "metrics": columns, "recorded": recorded}
            options |= {"names": batch.names} | _lead_options(batch)
            for kind in bar.track(kinds, description="sweep"):
                table = evaluation.sweep(key, batch.signal, batch.fs, noises=[kind], **options)  # type: ignore[arg-type]
                tables.append(table)
    parts = cluster.gather(pd.concat(tables).to_csv(index=False) if tables else "")
    if not any(parts):
        raise ValueError("no recording could be used")
    if cluster.is_first():
        names = {"record": str, "method": str}
        tables = [pd.read_csv(StringIO(part), converters=names) for part in parts if part]
        table = pd.concat(tables, ignore_index=True)
        _report(table, listed(metrics) or columns[:1], against, output)
    raise typer.Exit(bool(failures))


def _load_clips(paths: list[Path], cutting: "ClipSettings") -> tuple[list["Clips"], int]:
    """Cut this process's recordings into clips.

    Return one batch for each sampling rate and set of leads, and the number of failed recordings.
    """
    from ecgjax.evaluation import loading
    from ecgjax.execution import cluster

    by_kind, failures = dict[Any, list[loading.Clips]](), 0
    for path in cluster.share(paths):
        try:
            found = cutting.of(path, str(path.with_suffix("")), say)
            if not found.names:
                raise ValueError(f"it has no whole clip of {cutting.seconds:g} s; lower --seconds")
            by_kind.setdefault(loading.batch_key(found), []).append(found)
        except (ValueError, OSError) as error:
            say(f"error: {path}: {error}")
            failures += 1
    return [*map(loading.joined, by_kind.values())], failures


def _synthetic_clips(key: Any, cutting: "ClipSettings") -> list["Clips"]:
    """Return this process's share of the synthetic clips, as at most one batch."""
    import numpy as np

    from ecgjax.evaluation import Clips, synthetic_ecg
    from ecgjax.execution import cluster

    if cutting.has_lead_axis:
        raise ValueError("synthetic ECG has one lead; give recordings for several --leads")
    fs, count = cutting.fs or SYNTHETIC_RATE, SYNTHETIC_RECORDS * (cutting.clips or 1)
    signal = np.asarray(synthetic_ecg(key, fs, cutting.seconds, count=count).signal)
    own = [*cluster.share(range(count))]
    return [Clips(signal[own], fs, [f"synthetic {i}" for i in own], None)] if own else []


def _lead_options(batch: "Clips") -> dict[str, Any]:
    """Return the options of `sweep` that describe the batch's leads."""
    from ecgjax.evaluation.electrodes import lead_matrix

    if batch.leads is None:
        return {}
    try:
        lead_matrix(batch.leads)
    except ValueError as error:
        say(f"each lead gets noise of its own, since {error}")
        return {"lead_axis": 1}
    return {"lead_axis": 1, "leads": batch.leads}


def _report(table: "pd.DataFrame", shown: list[str], against: str | None, folder: Path) -> None:
    """Save the table and its figure, and print the means of the metrics in `shown`.

    With `against`, also save the statistical comparison of the other methods with that one.
    """
    import pandas as pd

    from ecgjax import evaluation, plotting

    saved = [folder / TABLE, folder / FIGURE]
    _write(table, folder / TABLE)
    plotting.save(evaluation.plot(table, shown), folder / FIGURE)
    for metric in shown:
        means = table.groupby(["noise", table.method.map(printable), "snr"], sort=False)
        means = means[metric].mean().unstack(sort=False)
        typer.echo(f"Mean {metric}\n{means.to_string(float_format='%.3g')}")
    if against is not None:
        compare = partial(evaluation.compare, table, against, by=["noise", "snr"])
        tests = {metric: compare(metric=metric, correction="holm") for metric in shown}
        _write(pd.concat(tests, names=["metric"]).reset_index(), folder / COMPARISON)
        saved.append(folder / COMPARISON)
    typer.echo(printable(f"saved {', '.join(map(str, saved))}"))


def _write(table: "pd.DataFrame", path: Path) -> None:
    """Write a CSV file in which no name can be taken for a spreadsheet formula."""
    from ecgjax.io.atomic import staged
    from ecgjax.io.tables.writer import as_text, write_rows

    names = {name: table[name].map(as_text) for name in ("record", "method") if name in table}
    cells = table.assign(**names).astype(object).where(table.notna(), "")
    with staged(path) as new:
        write_rows([table.columns, *cells.to_numpy()], new)
