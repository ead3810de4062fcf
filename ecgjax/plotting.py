"""Figures of ECG signals. They are drawn off screen, and do not change pyplot's global state."""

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

SECONDS = 10  # the length of signal that a figure shows
MAX_LEADS = 3  # the most leads that `ecgjax denoise --plot` shows
GREY, BLUE, AMBER = "#8a8f98", "#0b5cad", "#fbe3b8"
WAVES = {"P": "#c9e7cb", "QRS": "#f6c9c4", "T": "#cfe0f5"}
PINK = "#e08c8c"
BOX_SECONDS, BOX_MILLIVOLTS, BOX_INCHES = 0.04, 0.1, 0.075  # a small square of ECG paper
MIN_BOXES, MAX_BOXES = 15, 120  # the vertical range of a lead's grid, in small squares
MAX_INCHES = 200  # the greatest height of a figure


class Trace(NamedTuple):
    """One lead before and after denoising, as `before_and_after` draws it."""

    label: str
    fs: float
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    untrusted: Float[np.ndarray, "spans 2"] = np.zeros((0, 2))  # spans to shade, in seconds


class Strip(NamedTuple):
    """The leads of one record with their wave marks, as `marked` draws them.

    All positions are in samples from the start of the record.
    """

    leads: Sequence[Channel]
    first: int  # the position of the first sample of `leads`
    marks: Float[np.ndarray, "leads beats 9"]  # the onset, peak and end of P, QRS and T
    beats: Float[Array, " beats"]  # the position of each beat
    kinds: Int[Array, " beats"]  # the `Beat` value of each beat
    unreadable: Float[np.ndarray, "spans 2"]  # the spans where no lead can be read


class NotebookFigure(Figure):
    """A figure that a notebook shows as a cell's value, even if pyplot was never used."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png")
        return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Save a figure atomically, in the format that the extension of `path` implies."""
    with staged(path) as partial:
        figure.savefig(partial, dpi=110)


def before_and_after(traces: Sequence[Trace], title: str, start: float | None = None) -> Figure:
    """Draw ten seconds of each trace before and after denoising.

    `start` is in seconds. By default, a noisy section of the first trace is chosen.
    """
    start = _noisy_start(traces[0]) if start is None else start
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
    """Draw ten seconds of each lead on an ECG grid, with its waves shaded and beats labelled."""
    fs = strip.leads[0].fs
    leads = [_in_millivolts(lead, round(SECONDS * fs)) for lead in strip.leads]
    time = (strip.first + np.arange(leads[0].samples.size)) / fs
    heights = [BOX_INCHES * min(len(_grid_levels(lead)) or 25, 60) for lead in leads]
    size = 1 + SECONDS / BOX_SECONDS * BOX_INCHES, min(1.7 + sum(heights) * 1.05, MAX_INCHES)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(leads), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, lead, lead_marks in zip(axes, leads, strip.marks / fs, strict=True):
        ax.plot(time, lead.samples, "k", lw=0.9)
        for waves, colour in zip(np.split(lead_marks, 3, -1), WAVES.values(), strict=True):
            for start, peak, end in waves[(waves[:, 1] >= time[0]) & (waves[:, 1] <= time[-1])]:
                ax.axvspan(start, end, color=colour, lw=0, zorder=0)
                ax.plot(peak, np.interp(peak, time, lead.samples), ".", color=BLUE, markersize=4)
        for start, end in np.clip(strip.unreadable / fs, time[0], time[-1]):
            if start < end:
                ax.axvspan(start, end, color=AMBER, lw=0, zorder=0)
        _draw_grid(ax, time[0], _grid_levels(lead))
        ax.set_ylabel(f"{lead.name} ({lead.unit})" if lead.unit else lead.name, parse_math=False)
    shown = (strip.beats >= strip.first) & (strip.beats <= time[-1] * fs)
    symbols = [wfdb_marks.BEAT_SYMBOLS[kind] for kind in strip.kinds[shown]]
    axes[0].secondary_xaxis("top").set_xticks(strip.beats[shown] / fs, symbols)
    colours = WAVES | {"cannot be read": AMBER}
    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=patches, loc="outside lower right", ncols=4, frameon=False)
    axes[0].set_title(title, loc="left", parse_math=False)
    axes[-1].set_xlabel("seconds; the grid has a line every 40 ms and, where it is in mV, 0.1 mV")
    return figure


def _in_millivolts(lead: Channel, length: int) -> Channel:
    """Return the first `length` samples of a lead, converted to mV if its unit is a voltage."""
    samples = np.asarray(lead.samples[:length]) * units.to_millivolts(lead.unit)
    return dataclasses.replace(lead, samples=samples, unit=units.reported(lead.unit))


def _grid_levels(lead: Channel) -> Float[np.ndarray, " lines"]:
    """Return the heights of the horizontal grid lines, in small squares.

    The result is empty if the unit is not mV, or if the lines would be too dense to tell apart.
    """
    boxes = np.append(lead.samples[np.isfinite(lead.samples)], 0) / BOX_MILLIVOLTS
    if lead.unit != "mV" or np.ptp(boxes) > MAX_BOXES:
        return np.zeros(0)
    margin = max(MIN_BOXES - np.ptp(boxes), 2) / 2
    return np.arange(np.floor(boxes.min() - margin), np.ceil(boxes.max() + margin) + 1)


def _draw_grid(ax: Axes, start: float, levels: Float[np.ndarray, " lines"]) -> None:
    """Draw the grid of ECG paper from `start` seconds on, with every fifth line heavier."""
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


def _noisy_start(trace: Trace) -> float:
    """Return the start, in seconds, of the section at the 80th percentile of removed power."""
    width = round(SECONDS * trace.fs)
    starts = range(0, max(len(trace.before) - width, 0) + 1, width)
    changes = (trace.before[i : i + width] - trace.after[i : i + width] for i in starts)
    removed = [np.nan_to_num(np.var(change)) for change in changes]
    return starts[np.argsort(removed)[int(0.8 * len(removed))]] / trace.fs
