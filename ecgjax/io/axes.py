"""Finding the time and sample-number columns of a table or matrix, and its sampling rate.

Both kinds of column are called axes here. All other columns are signals.
"""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ecgjax.io import leads, rates, timeline, units
from ecgjax.io.tables import cells
from ecgjax.io.timeline import Timeline

# Names of time columns.
TIME = re.compile(
    r"^tm?$|time|^sec|^m?s$|^elapsed|^date|^zeit|^temps$|^tiempo|^sample interval", re.I
)
# Names of columns that number the samples.
INDEX = re.compile(
    r"^(sample|index|idx|n|no\.?|nr\.?|#|row|unnamed: 0|)s?[ _]?(#|no\.?|number|index)?$", re.I
)
MIN_ROWS = 50  # a shorter signal may increase throughout by chance
INSPECTED_ROWS = 1 << 16  # leading rows that decide whether a column increases
# Times without a unit get the unit that puts their sampling rate within this factor of the rate
# that the file states.
MAX_RATE_RATIO = 3


class Series(NamedTuple):
    """One numeric column."""

    name: str
    unit: str
    values: Float[np.ndarray, " rows"]
    is_clock: bool = False  # whether the values are clock times, in seconds since midnight


class Sampling(NamedTuple):
    """The signal columns of a table, and when their rows were sampled."""

    signals: list[int]  # the indices of the columns that are not axes
    times: Timeline
    first_time: float  # the time of the first row in seconds, or 0 without a time column


def find_sampling(columns: Sequence[Series], stated: float | None, given: float | None) -> Sampling:
    """Separate the axes from the signals, and derive the sampling rate and the gaps from them.

    `stated` is the sampling rate that the file states, and `given` the one that the user gave.
    """
    if not (rows := len(columns[0].values)):
        raise ValueError("it holds no row of numbers")
    signals = [i for i, x in enumerate(columns) if len(columns) == 1 or not _is_axis(x, i == 0)]
    if not signals:
        raise ValueError("it holds no column of plain numbers besides times and counts")
    axes = [column for i, column in enumerate(columns) if i not in signals]
    axes.sort(key=lambda column: not (column.is_clock or TIME.search(column.name)))
    for column in (axes := [x._replace(values=x.values.astype(float)) for x in axes]):
        if unit := _seconds_in_unit(column, stated):
            values = cells.unwrap_midnight(column.values) if column.is_clock else column.values
            first = float(np.nan_to_num(values[0], posinf=0, neginf=0))
            times = timeline.from_stamps(values, unit, given)
            times = times if given else _with_stated_rate(times, stated)
            return Sampling(signals, times, first * unit)
    if not (rate := stated or given):
        unitless = [column.name for column in axes if TIME.search(column.name)]
        raise ValueError(
            (f"the unit of {unitless[0]!r} is not given, so " if unitless else "") + rates.UNKNOWN
        )
    return Sampling(signals, _timeline_from_counters(axes, rate, rows), 0.0)


def _is_axis(column: Series, is_first: bool) -> bool:
    if column.is_clock or TIME.search(column.name):
        return True
    start = column.values[:INSPECTED_ROWS].astype(float)
    steps = np.diff(start[np.isfinite(start)])
    if not steps.size:
        return False
    # Coarsely rounded times repeat, delayed times may step back, and a counter may wrap, so an axis
    # need not increase at every step. An ECG never increases as steadily as this.
    rises = (steps > 0).mean() > (0.2 if (steps >= 0).all() else 0.95)
    if INDEX.match(column.name) if column.name else is_first:
        return bool(rises)
    return bool(rises and steps.size >= MIN_ROWS and not leads.is_known(column.name))


def _seconds_in_unit(column: Series, stated: float | None) -> float | None:
    """Return the column's unit in seconds, or None if it holds no times of a known unit."""
    if column.is_clock:
        return 1.0
    if "interval" in column.name.lower() or (column.name and INDEX.match(column.name)):
        return None
    if seconds := units.seconds_of_column(column.name, column.unit):
        return seconds
    if column.unit and not TIME.search(column.name):
        return None
    # Steps of 4 may be milliseconds or anything else, but steps of 0.004 can only be seconds.
    values = column.values[np.isfinite(column.values)]
    if values.size < 2:
        return None
    median, mean = np.median(np.diff(values)), np.ptp(values) / values.size
    if mean < 0.03 or 0 < median < 0.03:
        return 1.0
    if not stated or median == 1:
        return None
    candidates = 1e-3, 1e-6, 1e-9
    near = (x for x in candidates if 1 / MAX_RATE_RATIO < mean * x * stated < MAX_RATE_RATIO)
    return next(near, None)


def _with_stated_rate(times: Timeline, stated: float | None) -> Timeline:
    """Reconcile the sampling rate from the times with the one that the file states.

    The stated rate is nominal, whereas the times were measured. So the stated rate is used only if
    the two agree.
    """
    if not stated:
        return times
    if math.isclose(stated, times.fs, rel_tol=0.02 if times.jittered else 1e-3):
        return times._replace(fs=stated)
    warnings.warn(
        f"it states a rate of {stated:g} Hz, but its times give {times.fs:g} Hz, which is used",
        stacklevel=2,
    )
    return times


def _timeline_from_counters(axes: Sequence[Series], rate: float, rows: int) -> Timeline:
    """Return a timeline with the gaps that sample numbers, or times of unknown unit, reveal."""
    for counter in (column.values for column in axes):
        steps = np.diff(counter)
        if steps.size and steps.min() > 0 and np.all(steps % (usual := np.median(steps)) == 0):
            timeline.check_gaps((counter[-1] - counter[0]) / usual - rows, rows)
            index = np.round((counter - counter[0]) / usual).astype(int)
            return timeline.warn_of_gaps(Timeline(rate, index))
    return Timeline(rate, range(rows))
