"""The command `ecgjax demo`."""

from pathlib import Path
from typing import Annotated

import typer

from ecgjax.cli.common import MethodOption
from ecgjax.io.names import printable

FS, SECONDS, SIGNALS, SNR = 250, 30, 8, 0  # Hz, s, signals for each kind of noise, dB
NOISES = ("white", "pink", "brown", "mains")


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The figure to write.")] = Path(
        "demo.png"
    ),
    method: MethodOption = "auto",
) -> None:
    """Denoise synthetic ECG, print the SNR gains and save a figure. Nothing is downloaded."""
    import jax
    import numpy as np

    from ecgjax import evaluation, plotting
    from ecgjax.api.calls import denoising

    key, *noise_keys = jax.random.split(jax.random.key(0), 1 + len(NOISES))
    clean = evaluation.synthetic_ecg(key, FS, SECONDS, count=SIGNALS).signal
    noisy = np.stack(
        [
            evaluation.mix(clean, evaluation.noise(key, kind, clean.shape, FS), SNR)
            for key, kind in zip(noise_keys, NOISES, strict=True)
        ]
    )
    denoised = np.asarray(denoising.denoise(noisy, FS, method))
    gains = np.asarray(evaluation.snr_improvement(clean, noisy, denoised))
    typer.echo(f"{gains.size} synthetic signals of {SECONDS} s at an SNR of {SNR} dB, by {method}:")
    for kind, row in zip(NOISES, gains, strict=True):
        typer.echo(f"  {kind:5} noise: SNR up by {row.mean():4.1f} ± {row.std():.1f} dB")
    traces = [plotting.Trace(f"{NOISES[i]} (mV)", FS, noisy[i, i], denoised[i, i]) for i in (0, 1)]
    plotting.save(plotting.before_and_after(traces, f"Synthetic ECG at {SNR} dB", 10), output)
    typer.echo(printable(f"saved {output}"))
