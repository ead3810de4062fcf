"""Figures. They are drawn off screen, and leave pyplot's state alone."""

import dataclasses
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ecgjax.io import units
from ecgjax.io.atomic import staged
from ecgjax.io.recording import Channel
from ecgjax.io.wfdb import marks as wfdb_marks

SECONDS, MAX_LEADS = 10, 3
GREY, BLUE, AMBER = "#8a8f98", "#0b5cad", "#fbe3b8"
WAVES = {"P": "#c9e7cb", "QRS": "#f6c9c4", "T": "#cfe0f5"}
PINK = "#e08c8c"
BOX_SECONDS, BOX_MILLIVOLTS, BOX_INCHES = 0.04, 0.1, 0.075  # a small square of ECG paper
MIN_BOXES, MAX_BOXES = 15, 120  # in the height of a lead
MAX_INCHES = 200  # in the height of a figure


class Trace(NamedTuple):
    label: str
    fs: float
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    untrusted: Float[np.ndarray, "spans 2"] = np.zeros((0, 2))  # in seconds; they are shaded


class Strip(NamedTuple):
    """The leads of one heart, and its marks. All places are in samples."""

    leads: Sequence[Channel]
    first: int  # the place at which `leads` begin
    marks: Float[np.ndarray, "leads beats 9"]
    beats: Float[Array, " beats"]
    kinds: Int[Array, " beats"]
    unreadable: Float[np.ndarray, "spans 2"]


class NotebookFigure(Figure):
    """A figure that a notebook shows as a cell's value, even if pyplot was never used."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png")
        return image.getvalue()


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


def marked(strip: Strip, title: str) -> Figure:
    """Ten seconds of each lead on ECG paper, with its waves shaded and the kinds of beat on top."""
    fs = strip.leads[0].fs
    leads = [_in_millivolts(lead, round(SECONDS * fs)) for lead in strip.leads]
    time = (strip.first + np.arange(leads[0].samples.size)) / fs
    heights = [BOX_INCHES * min(len(_levels(lead)) or 25, 60) for lead in leads]
    size = 1 + SECONDS / BOX_SECONDS * BOX_INCHES, min(1.7 + sum(heights) * 1.05, MAX_INCHES)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(leads), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, lead, own in zip(axes, leads, strip.marks / fs, strict=True):
        ax.plot(time, lead.samples, "k", lw=0.9)
        for waves, colour in zip(np.split(own, 3, -1), WAVES.values(), strict=True):
            for start, peak, end in waves[(waves[:, 1] >= time[0]) & (waves[:, 1] <= time[-1])]:
                ax.axvspan(start, end, color=colour, lw=0, zorder=0)
                ax.plot(peak, np.interp(peak, time, lead.samples), ".", color=BLUE, markersize=4)
        for start, end in np.clip(strip.unreadable / fs, time[0], time[-1]):
            if start < end:
                ax.axvspan(start, end, color=AMBER, lw=0, zorder=0)
        _paper(ax, time[0], _levels(lead))
        ax.set_ylabel(f"{lead.name} ({lead.unit})" if lead.unit else lead.name, parse_math=False)
    shown = (strip.beats >= strip.first) & (strip.beats <= time[-1] * fs)
    symbols = [wfdb_marks.OF_KIND[kind] for kind in strip.kinds[shown]]
    axes[0].secondary_xaxis("top").set_xticks(strip.beats[shown] / fs, symbols)
    colours = WAVES | {"cannot be read": AMBER}
    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=patches, loc="outside lower right", ncols=4, frameon=False)
    axes[0].set_title(title, loc="left", parse_math=False)
    axes[-1].set_xlabel("seconds; the grid has a line every 40 ms and, where it is in mV, 0.1 mV")
    return figure


def _in_millivolts(lead: Channel, length: int) -> Channel:
    """Its first samples; as they are, if the unit is no voltage."""
    samples = np.asarray(lead.samples[:length]) * units.to_millivolts(lead.unit)
    return dataclasses.replace(lead, samples=samples, unit=units.reported(lead.unit))


def _levels(lead: Channel) -> Float[np.ndarray, " lines"]:
    """Of the paper's lines, in boxes. None for an unknown unit, or if they would merge."""
    boxes = np.append(lead.samples[np.isfinite(lead.samples)], 0) / BOX_MILLIVOLTS
    if lead.unit != "mV" or np.ptp(boxes) > MAX_BOXES:
        return np.zeros(0)
    spare = max(MIN_BOXES - np.ptp(boxes), 2) / 2
    return np.arange(np.floor(boxes.min() - spare), np.ceil(boxes.max() + spare) + 1)


def _paper(ax: Axes, start: float, levels: Float[np.ndarray, " lines"]) -> None:
    """Every fifth line is heavier."""
    ax.set_xlim(start, start + SECONDS)
    columns = np.arange(np.ceil(start / BOX_SECONDS), (start + SECONDS) / BOX_SECONDS)
    directions = (
        (ax.vlines, columns, BOX_SECONDS, ax.get_xaxis_transform()),
        (ax.hlines, levels, BOX_MILLIVOLTS, ax.get_yaxis_transform()),
    )
    for draw, boxes, box, transform in directions:
        widths = np.where(boxes % 5, 0.25, 0.7)
        draw(box * boxes, 0, 1, colors=PINK, linewidths=widths, transform=transform, zorder=1)
    if levels.size:
        ax.set_ylim(*BOX_MILLIVOLTS * levels[[0, -1]])


def _noisy_stretch(trace: Trace) -> float:
    width = round(SECONDS * trace.fs)
    starts = range(0, max(len(trace.before) - width, 0) + 1, width)
    changes = (trace.before[i : i + width] - trace.after[i : i + width] for i in starts)
    removed = [np.nan_to_num(np.var(change)) for change in changes]
    return starts[np.argsort(removed)[int(0.8 * len(removed))]] / trace.fs
