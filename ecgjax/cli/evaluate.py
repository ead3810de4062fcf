"""`ecgjax evaluate`"""

from io import StringIO
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import (
    CoordinatorOption,
    FsOption,
    LeadsOption,
    ProcessesOption,
    ProcessIdOption,
    cache_folder,
    listed,
    numbers,
    progress,
    say,
)

SYNTHETIC_RATE, SYNTHETIC_RECORDS = 250, 16


def evaluate(
    inputs: Annotated[
        list[Path] | None, typer.Argument(help="Clean recordings or folders; else synthetic ECG.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "results"
    ),
    database: Annotated[str | None, typer.Option(help="A PhysioNet database, by name.")] = None,
    methods: Annotated[str, typer.Option(help="With commas.")] = "auto,eks,diff-eks",
    params: Annotated[list[Path] | None, typer.Option(help="Tuned parameters to add.")] = None,
    noises: Annotated[str, typer.Option(help="Of white,pink,brown,mains,ma,em,bw.")] = "white,pink",
    snrs: Annotated[str, typer.Option(help="Input SNRs in dB.")] = "-5,0,5,10",
    nstdb: Annotated[Path | None, typer.Option(help="Holds ma, em and bw; else PhysioNet.")] = None,
    seconds: Annotated[float, typer.Option(min=2, help="The length of a clip.")] = 30,
    clips: Annotated[int, typer.Option(min=1, help="Clips from each record.")] = 1,
    fs: FsOption = None,
    leads: LeadsOption = None,
    seed: int = 0,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Add noise to clean ECG, denoise it, and write evaluation.csv and evaluation.png."""
    import jax
    import pandas as pd

    from ecgjax import evaluation, io, plotting
    from ecgjax.api.stored import default_params, load_params
    from ecgjax.bulk import tasks
    from ecgjax.evaluation import sources
    from ecgjax.execution import cluster
    from ecgjax.io.atomic import staged

    cluster.join(coordinator, processes, process_id)
    chosen = {name: default_params(name) for name in listed(methods)}
    chosen |= {str(path): load_params(path) for path in params or ()}
    levels, kinds = numbers(snrs, "--snrs"), listed(noises)
    paths = list(tasks.find(inputs or (), output).names)
    paths += sources.physionet(database, cache_folder() / "physionet") if database else []
    table_path, figure_path = output / "evaluation.csv", output / "evaluation.png"
    tasks.spare(paths, table_path)
    records = [kind for kind in kinds if kind in sources.RECORDED]
    if records and not nstdb:
        nstdb = sources.physionet("nstdb", cache_folder() / "physionet", records)[0].parent
    noise_records = {kind: io.read(Path(nstdb or "", kind)) for kind in records}

    heart_key, key = jax.random.split(jax.random.key(seed))
    by_rate: dict[float, dict[str, object]] = {}
    if not paths:
        rate = fs or SYNTHETIC_RATE
        hearts = evaluation.synthetic_ecg(heart_key, rate, seconds, count=SYNTHETIC_RECORDS * clips)
        by_rate[rate] = {
            f"synthetic {i}": hearts.signal[i] for i in cluster.share(range(len(hearts.signal)))
        }
    failures = 0
    for path in cluster.share(paths):
        try:
            recording, selection = tasks.open_ecg(path, fs, listed(leads), say)
            lead = selection.indices[0]
            found = sources.reference_clips(recording, lead, seconds, clips)
            if not len(found):
                raise ValueError(f"it has no whole clip of {seconds:g} s; lower --seconds")
        except (ValueError, OSError) as error:
            say(f"error: {path}: {error}")
            failures += 1
            continue
        named = {f"{path.with_suffix('')}#{i}": clip for i, clip in enumerate(found)}
        by_rate.setdefault(recording.channels[lead].fs, {}).update(named)

    tables = []
    with progress() as bar:
        for rate, kind in bar.track([(r, k) for r in by_rate for k in kinds], description="sweep"):
            recorded = {
                k: sources.recorded_noise(noise_records[k], rate) for k in {kind} & {*records}
            }
            names, clean = zip(*by_rate[rate].items(), strict=True)
            cases = {"methods": chosen, "noises": [kind], "snrs": levels, "recorded": recorded}
            tables.append(evaluation.sweep(key, clean, rate, names=names, **cases))  # type: ignore[arg-type]
    parts = cluster.gather(pd.concat(tables).to_csv(index=False) if tables else "")
    if not any(parts):
        raise ValueError("no recording could be used")
    if not cluster.is_first():
        raise typer.Exit(bool(failures))
    table = pd.concat(pd.read_csv(StringIO(part)) for part in parts if part)
    with staged(table_path) as partial:
        table.to_csv(partial, index=False)
    plotting.save(plotting.sweep_figure(table), figure_path)
    means = table.pivot_table("snr_improvement", ["noise", "method"], "snr", sort=False)
    typer.echo(f"Mean SNR improvement in dB\n{means.round(1)}\nsaved {table_path}, {figure_path}")
    raise typer.Exit(bool(failures))
