"""Figures. They are drawn off screen, and leave pyplot's state alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ecgjax.io.atomic import staged
from ecgjax.io.recording import Channel

if TYPE_CHECKING:
    import pandas as pd

SECONDS, MOST_LEADS = 10, 3
GREY, BLUE, AMBER = "#8a8f98", "#0b5cad", "#fbe3b8"
WAVES = {"P": "#c9e7cb", "QRS": "#f6c9c4", "T": "#cfe0f5"}


class Trace(NamedTuple):
    label: str
    fs: float
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    untrusted: Float[np.ndarray, "spans 2"] = np.zeros((0, 2))  # in seconds; they are shaded


def save(figure: Figure, path: Path) -> None:
    with staged(path) as partial:
        figure.savefig(partial, dpi=110)


def before_and_after(traces: Sequence[Trace], title: str, start: float | None = None) -> Figure:
    """Ten seconds of each trace from `start`, or else from among the noisiest quarter."""
    start = _noisy_stretch(traces[0]) if start is None else start
    figure = Figure(figsize=(11, 0.6 + 2.7 * len(traces)), layout="constrained")
    axes = figure.subplots(2 * len(traces), sharex=True)
    for trace, pair in zip(traces, axes.reshape(-1, 2), strict=True):
        part = slice(round(start * trace.fs), round((start + SECONDS) * trace.fs))
        rows = zip(pair, trace[2:4], ("before", "after"), (GREY, BLUE), strict=True)
        for ax, samples, name, colour in rows:
            shown = np.asarray(samples[part])
            ax.plot(start + np.arange(shown.size) / trace.fs, shown, colour, lw=0.8)
            for low, high in np.clip(trace.untrusted, start, start + shown.size / trace.fs):
                if low < high:
                    ax.axvspan(low, high, color=AMBER, lw=0, zorder=0)
            ax.set_ylabel(f"{trace.label}\n{name}", parse_math=False)
            ax.spines[["top", "right"]].set_visible(False)
            ax.margins(x=0)
    axes[0].set_title(title, loc="left", parse_math=False)
    if any(ax.patches for ax in axes):
        axes[0].set_title("shaded: not to be trusted", loc="right", fontsize="medium")
    axes[-1].set_xlabel("seconds")
    return figure


def marked(
    leads: Sequence[Channel], marks: Float[np.ndarray, "leads beats 9"], first: int, title: str
) -> Figure:
    """Ten seconds of each lead, which begins at sample `first`, with its waves shaded."""
    figure = Figure(figsize=(13, 0.8 + 2 * len(leads)), layout="constrained")
    axes = figure.subplots(len(leads), sharex=True, squeeze=False)[:, 0]
    for ax, lead, own in zip(axes, leads, marks, strict=False):
        shown = lead.samples[: round(SECONDS * lead.fs)]
        time = (first + np.arange(shown.size)) / lead.fs
        ax.plot(time, shown, BLUE, lw=0.8)
        for waves, colour in zip(np.split(own / lead.fs, 3, -1), WAVES.values(), strict=True):
            for start, peak, end in waves[(waves[:, 1] >= time[0]) & (waves[:, 1] <= time[-1])]:
                ax.axvspan(start, end, color=colour, lw=0, zorder=0)
                ax.plot(peak, np.interp(peak, time, shown), "k.", markersize=3)
        ax.set_ylabel(f"{lead.name} ({lead.unit})" if lead.unit else lead.name, parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0)
    patches = [Patch(color=colour, label=name) for name, colour in WAVES.items()]
    figure.legend(handles=patches, loc="outside lower right", ncols=3, frameon=False)
    axes[0].set_title(title, loc="left", parse_math=False)
    axes[-1].set_xlabel("seconds")
    return figure


def sweep_figure(table: "pd.DataFrame", metric: str = "snr_improvement") -> Figure:
    """A panel for each noise and a line for each method: the mean, and one deviation around it."""
    panels = table.groupby("noise", sort=False)
    figure = Figure(figsize=(1.5 + 3.4 * len(panels), 3.6), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (noise, panel) in zip(axes, panels, strict=True):
        for method, rows in panel.groupby("method", sort=False):
            line = rows.groupby("snr")[metric].agg(["mean", "std"]).fillna(0)
            ax.plot(line["mean"], marker="o", markersize=3, label=method)
            low, high = line["mean"] - line["std"], line["mean"] + line["std"]
            ax.fill_between(line.index, low, high, alpha=0.12)
        ax.set(title=noise, xlabel="input SNR (dB)")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("SNR improvement (dB)" if metric == "snr_improvement" else metric)
    axes[-1].legend(frameon=False)
    return figure


def _noisy_stretch(trace: Trace) -> float:
    width = round(SECONDS * trace.fs)
    starts = range(0, max(len(trace.before) - width, 0) + 1, width)
    changes = (trace.before[i : i + width] - trace.after[i : i + width] for i in starts)
    removed = [np.nan_to_num(np.var(change)) for change in changes]
    return starts[np.argsort(removed)[int(0.8 * len(removed))]] / trace.fs
