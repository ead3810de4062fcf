"""`ecgjax adapt`"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import (
    FsOption,
    LeadsOption,
    OverwriteOption,
    leads_of,
    progress,
    say,
)
from ecgjax.io.names import printable


def adapt(
    clean: Annotated[list[Path], typer.Argument(help="Clean ECG from anywhere, or folders of it.")],
    noise: Annotated[
        list[Path], typer.Option(help="The device's noise without a heart: a file or a folder.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The JSON file to write.")],
    fs: FsOption = None,
    leads: LeadsOption = None,
    noise_fs: Annotated[float | None, typer.Option(help="As --fs, but of the noise.")] = None,
    noise_leads: Annotated[str | None, typer.Option(help="As --leads, but of the noise.")] = None,
    steps: Annotated[int, typer.Option(min=1)] = 600,
    seed: int = 0,
    overwrite: OverwriteOption = False,
) -> None:
    """Fit the default to one device's noise, for `denoise --params`."""
    from ecgjax.api.tuning import adapting
    from ecgjax.bulk import tasks
    from ecgjax.evaluation.sources import resampled
    from ecgjax.io import params as param_files

    clean, noise = (list(tasks.find(paths).names) for paths in (clean, noise))
    tasks.check_free(output, tasks.identities([*clean, *noise]), overwrite)
    hearts = [lead for path in clean for lead in leads_of(path, fs, leads)]
    noises = [lead for path in noise for lead in leads_of(path, noise_fs or fs, noise_leads)]
    if not (hearts and noises):
        raise ValueError(f"no {'noise' if hearts else 'clean ECG'} was found in those files")
    rate = noises[0][0]
    signals, added = ([resampled(x, own, rate) for own, x in found] for found in (hearts, noises))
    with progress() as bar, warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", UserWarning)
        task = bar.add_task("adapt", total=1)
        adapted = adapting.adapt_rows(
            signals, added, rate, steps, seed, lambda x: bar.advance(task, x)
        )
    param_files.write(adapted.params, output, overwrite)
    before, after = adapted.before, adapted.after
    typer.echo(f"On the part that was held out:\n  gain: {before.gain:.1f} -> {after.gain:.1f} dB")
    for kind, share in before.kept.items():
        typer.echo(f"  kept of {kind}: {share:.0%} -> {after.kept[kind]:.0%}")
    typer.echo(printable(f"saved {output}"))
    for warning in told:
        say(f"warning: {warning.message}")
