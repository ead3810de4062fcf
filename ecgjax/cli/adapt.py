"""The command `ecgjax adapt`."""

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
    clean: Annotated[
        list[Path], typer.Argument(help="Clean ECG recordings from any device, or folders of them.")
    ],
    noise: Annotated[
        list[Path],
        typer.Option(help="A file or a folder of the device's noise, with no ECG in it."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The JSON file to write.")],
    fs: FsOption = None,
    leads: LeadsOption = None,
    noise_fs: Annotated[float | None, typer.Option(help="Like --fs, for the noise files.")] = None,
    noise_leads: Annotated[
        str | None, typer.Option(help="Like --leads, for the noise files.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="The number of training steps.")] = 600,
    seed: int = 0,
    overwrite: OverwriteOption = False,
) -> None:
    """Adapt the default method to one device's noise, for use with `denoise --params`."""
    from ecgjax.api.tuning import adapting
    from ecgjax.bulk import tasks
    from ecgjax.evaluation.sources import resampled
    from ecgjax.io import params as param_files

    clean, noise = (list(tasks.find(paths).names) for paths in (clean, noise))
    tasks.check_output(output, tasks.file_ids([*clean, *noise]), overwrite)
    ecgs = [lead for path in clean for lead in leads_of(path, fs, leads)]
    noises = [lead for path in noise for lead in leads_of(path, noise_fs or fs, noise_leads)]
    if not (ecgs and noises):
        raise ValueError(f"no {'noise' if ecgs else 'clean ECG'} was found in those files")
    rate = noises[0][0]
    signals = [resampled(x, own_rate, rate) for own_rate, x in ecgs]
    noise_signals = [resampled(x, own_rate, rate) for own_rate, x in noises]
    with progress() as bar, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        task = bar.add_task("adapt", total=1)
        adapted = adapting.adapt_rows(
            signals, noise_signals, rate, steps, seed, lambda x: bar.advance(task, x)
        )
    param_files.write(adapted.params, output, overwrite)
    before, after = adapted.before, adapted.after
    typer.echo(f"On the part that was held out:\n  gain: {before.gain:.1f} -> {after.gain:.1f} dB")
    for kind, share in before.kept.items():
        typer.echo(f"  kept of {kind}: {share:.0%} -> {after.kept[kind]:.0%}")
    typer.echo(printable(f"saved {output}"))
    for warning in caught:
        say(f"warning: {warning.message}")
