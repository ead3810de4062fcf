"""Which columns of a table or a matrix count time or samples, and what rate follows from them."""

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

TIME = re.compile(
    r"^tm?$|time|^sec|^m?s$|^elapsed|^date|^zeit|^temps$|^tiempo|^sample interval", re.I
)
INDEX = re.compile(
    r"^(sample|index|idx|n|no\.?|nr\.?|#|row|unnamed: 0|)s?[ _]?(#|no\.?|number|index)?$", re.I
)
MIN_ROWS, JUDGED_ROWS = 50, 1 << 16  # fewer than the least may rise by chance
NEAR_RATE = 3  # times of no unit are taken in the one that comes within this factor of the rate


class Series(NamedTuple):
    name: str
    unit: str
    values: Float[np.ndarray, " rows"]
    is_clock: bool = False  # in seconds of the day


class Sampled(NamedTuple):
    signals: list[int]  # the columns that are no axis
    times: Timeline
    first_time: float


def sampled(columns: Sequence[Series], stated: float | None, given: float | None) -> Sampled:
    """`stated` is the file's word for its rate, and `given` the user's."""
    if not (rows := len(columns[0].values)):
        raise ValueError("it holds no row of numbers")
    signals = [i for i, x in enumerate(columns) if len(columns) == 1 or not _is_axis(x, i == 0)]
    if not signals:
        raise ValueError("it holds no column of plain numbers besides times and counts")
    axes = [column for i, column in enumerate(columns) if i not in signals]
    axes.sort(key=lambda column: not (column.is_clock or TIME.search(column.name)))
    for column in (axes := [x._replace(values=x.values.astype(float)) for x in axes]):
        if unit := _seconds_in_unit(column, stated):
            values = cells.past_midnight(column.values) if column.is_clock else column.values
            first = float(np.nan_to_num(values[0], posinf=0, neginf=0))
            times = timeline.from_stamps(values, unit, given)
            return Sampled(signals, times if given else _beside(times, stated), first * unit)
    if not (rate := stated or given):
        untold = [column.name for column in axes if TIME.search(column.name)]
        raise ValueError(
            (f"the unit of {untold[0]!r} is not given, so " if untold else "") + rates.UNKNOWN
        )
    return Sampled(signals, _counted(axes, rate, rows), 0.0)


def _is_axis(column: Series, is_first: bool) -> bool:
    if column.is_clock or TIME.search(column.name):
        return True
    start = column.values[:JUDGED_ROWS].astype(float)
    steps = np.diff(start[np.isfinite(start)])
    if not steps.size:
        return False
    # Coarse times repeat, late ones may step back, and a counter may wrap. No heart only rises.
    rises = (steps > 0).mean() > (0.2 if (steps >= 0).all() else 0.95)
    if INDEX.match(column.name) if column.name else is_first:
        return bool(rises)
    return bool(rises and steps.size >= MIN_ROWS and not leads.is_known(column.name))


def _seconds_in_unit(column: Series, stated: float | None) -> float | None:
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
    usual, mean = np.median(np.diff(values)), np.ptp(values) / values.size
    if mean < 0.03 or 0 < usual < 0.03:
        return 1.0
    if not stated or usual == 1:
        return None
    near = (x for x in (1e-3, 1e-6, 1e-9) if 1 / NEAR_RATE < mean * x * stated < NEAR_RATE)
    return next(near, None)


def _beside(times: Timeline, stated: float | None) -> Timeline:
    """A stated rate is what was aimed at, and the times are what happened."""
    if not stated:
        return times
    if math.isclose(stated, times.fs, rel_tol=0.02 if times.jittered else 1e-3):
        return times._replace(fs=stated)
    warnings.warn(
        f"it states a rate of {stated:g} Hz, but its times give {times.fs:g} Hz, which is used",
        stacklevel=2,
    )
    return times


def _counted(axes: Sequence[Series], rate: float, rows: int) -> Timeline:
    """Sample numbers, or times of unknown unit, show gaps as well."""
    for counter in (column.values for column in axes):
        steps = np.diff(counter)
        if steps.size and steps.min() > 0 and np.all(steps % (usual := np.median(steps)) == 0):
            timeline.check_gaps((counter[-1] - counter[0]) / usual - rows, rows)
            index = np.round((counter - counter[0]) / usual).astype(int)
            return timeline.announced(Timeline(rate, index))
    return Timeline(rate, range(rows))
