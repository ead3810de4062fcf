"""Plotting the table of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ecgjax.evaluation.comparing import check_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LABELS = {
    "snr_improvement": "SNR improvement (dB)",
    "prd": "PRD",
    "msewprd": "MSEWPRD",
    "r_error": "R error (signal's units)",
    "st_error": "ST error (signal's units)",
    "t_error": "T error (signal's units)",
    "qt_error": "QT error (ms)",
    "beats_erased": "beats erased in a record",
    "beats_drawn": "beats drawn in a record",
}
COLOURS, DASHES = 10, ("-", "--", ":", "-.")  # Matplotlib's colours repeat after ten
# The side of a panel, and the width of a letter and the height of a line in the legend.
PANEL_INCHES, LETTER_INCHES, LINE_INCHES = 3.2, 0.09, 0.25


def plot(table: "pd.DataFrame", metric: str | Sequence[str] = "snr_improvement") -> "Figure":
    """Plot each method's mean score against the input SNR, with a band of ±1 standard deviation.

    Args:
        table: The table that `sweep` returned.
        metric: The name of the column to plot, or a list of names. Each gets a row of panels.

    Returns:
        A Matplotlib figure with a column of panels for each noise, and a legend beside them. A
        notebook displays it, and `figure.savefig(path)` saves it. The figure is not registered
        with pyplot, so `plt.show()` does not display it.

    Raises:
        ValueError: If the table is empty, or lacks one of the columns.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> table = evaluation.sweep(
        ...     1, clean, 128, methods=["bandpass", "wavelet"], noises=["white"], snrs=[0, 5],
        ...     metrics=["snr_improvement"],
        ... )
        >>> figure = evaluation.plot(table)
        >>> [panel.get_title() for panel in figure.axes]
        ['white']
    """
    from ecgjax.plotting import NotebookFigure

    metrics = [metric] if isinstance(metric, str) else list(metric)
    check_columns(table, "noise", "snr", "method", *metrics)
    if table.empty or not metrics:
        raise ValueError("there is nothing to draw without a row and a metric")
    methods, panels = [*table["method"].unique()], table.groupby("noise", sort=False)
    labels = [*map(str, methods)]
    width = 1.5 + PANEL_INCHES * len(panels) + LETTER_INCHES * max(map(len, labels))
    height = 0.4 + max(PANEL_INCHES * len(metrics), LINE_INCHES * len(methods))
    figure, lines = NotebookFigure(figsize=(width, height), layout="constrained"), {}
    axes = figure.subplots(len(metrics), len(panels), sharex=True, sharey="row", squeeze=False)
    for column, (noise, panel) in zip(axes.T, panels, strict=True):
        for ax, name in zip(column, metrics, strict=True):
            for method, rows in panel.groupby("method", sort=False):
                number, scores = methods.index(method), rows.groupby("snr")[name]
                colour, dash = f"C{number % COLOURS}", DASHES[number // COLOURS % len(DASHES)]
                mean, std = scores.mean(), scores.std().fillna(0)
                (lines[number],) = ax.plot(mean, color=colour, ls=dash, marker="o", markersize=3)
                band = mean - std, mean + std
                ax.fill_between(mean.index, *band, color=colour, alpha=0.12, lw=0)
            ax.spines[["top", "right"]].set_visible(False)
        column[0].set_title(noise, parse_math=False)
        column[-1].set_xlabel("input SNR (dB)")
    for ax, name in zip(axes[:, 0], metrics, strict=True):
        ax.set_ylabel(LABELS.get(name, name), parse_math=False)
    handles = [lines[number] for number in range(len(methods))]
    legend = figure.legend(handles, labels, loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
