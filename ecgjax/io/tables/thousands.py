"""Deciding whether the point in a cell such as 1.008 is a decimal point or separates thousands."""

import re
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from ecgjax.io import units
from ecgjax.io.axes import TIME
from ecgjax.io.tables import cells

# An integer whose thousands may be separated by points, with an optional unit.
GROUPED_INTEGER = re.compile(r"[-+−]?(?:0|[1-9]\d{0,2}((?:\.\d{3})*))\s?[a-zA-Zµμ]*")
# Seconds. Times with a smaller step were misread: their points separate thousands.
SHORTEST_PERIOD = 2e-5
# A number without a point that is this many times its neighbour with one, like 990 beside 1.008,
# indicates thousands separators.
MIN_RATIO = 20

Values = Float[np.ndarray, " rows"]
Reading = Literal["decimals", "thousands", "either"]


class Points:
    """Counts the points in a column's cells, until a cell rules out thousands separators."""

    def __init__(self, name: str = "", unit: str = "") -> None:
        self.name, self.unit = name, unit
        self.counts = bytearray()  # the number of points in each cell, capped at 2
        self.counterexample = ""  # the first cell that does not match `GROUPED_INTEGER`
        # Whether a cell such as 1.010 ends in a zero. A program that writes the decimal 2.000 as 2
        # would have dropped that zero.
        self.has_last_zero = False

    def note(self, cell: str) -> None:
        """Record the column's next cell."""
        if self.counterexample:
            return
        if len(cell) < 4 and "." not in cell:
            self.counts.append(0)
        elif found := GROUPED_INTEGER.fullmatch(cell):
            groups = found[1] or ""
            self.counts.append(min(len(groups) // 4, 2))
            self.has_last_zero |= groups.endswith("0")
        elif cell.lower() in cells.MISSING:
            self.counts.append(0)
        else:
            self.counterexample = cell

    def reading(self, values: Values) -> Reading:
        """Return what the column's points mean. `values` were parsed with decimal points."""
        counts = np.frombuffer(self.counts, np.uint8)
        if self.counterexample or not counts.any():
            return "decimals"
        if counts.max() > 1:
            return "thousands"
        marked, known = counts > 0, np.isfinite(values)
        if marked[known].all():
            return self._reading_of_times(values[known]) if TIME.search(self.name) else "either"
        edges = np.flatnonzero((marked[1:] != marked[:-1]) & known[1:] & known[:-1])
        bare, beside = values[edges + marked[edges]], values[edges + ~marked[edges]]
        ratios = bare / beside if edges.size else np.ones(1)
        # One or two distinct numbers without a point may only be codes for missing samples, such as
        # -999.
        if len(np.unique(values[known & ~marked])) > 2:
            is_grouped = self.has_last_zero or np.median(np.abs(ratios)) > MIN_RATIO
            return "thousands" if is_grouped else "decimals"
        if np.median(ratios) > MIN_RATIO:
            raise ValueError(
                f"{beside[0]:.3f} stands beside {bare[0]:g}, so its point may be for thousands; "
                "save the numbers without such marks"
            )
        return "either" if self.has_last_zero else "decimals"

    def as_whole_numbers(self, values: Values) -> Values:
        """Multiply the cells with one point by 1000. Those with more were parsed as integers."""
        return np.where(np.frombuffer(self.counts, np.uint8) == 1, np.round(1000 * values), values)

    def _reading_of_times(self, times: Values) -> Reading:
        period = np.ptp(times) / len(times) * (units.seconds_of_column(self.name, self.unit) or 1)
        return "thousands" if 0 < period < SHORTEST_PERIOD else "decimals"


def corrected(
    columns: Sequence[Values], points: Sequence[Points], delimiter: str | None
) -> list[Values]:
    """Return the columns, corrected where their points are thousands separators.

    Args:
        columns: A table's numeric columns, parsed with decimal points.
        points: The points that were counted in each column.
        delimiter: The table's delimiter. If it is None, an ambiguous column that no other column
            explains is read as decimals, without a warning.
    """
    readings = [counter.reading(values) for counter, values in zip(points, columns, strict=True)]
    others = [counter.counterexample for counter in points if counter.counterexample]
    has_decimals = any("." in cell for cell in others)
    result = []
    for counter, values, reading in zip(points, columns, readings, strict=True):
        if reading == "either" and not has_decimals:
            if "thousands" in readings:
                reading = "thousands"
            elif delimiter and (delimiter != "," or len(columns) == 1):
                # Locales that delimit with semicolons use decimal commas, and points for thousands.
                is_likely = delimiter == ";" and not others
                refuse = is_likely and units.voltage(counter.unit) not in ("V", "mV")
                _report_ambiguity(counter, values, refuse)
        if reading == "thousands":
            warnings.warn(f"took the points in {_label(counter)} for thousands", stacklevel=2)
        result.append(counter.as_whole_numbers(values) if reading == "thousands" else values)
    return result


def _report_ambiguity(points: Points, values: Values, refuse: bool) -> None:
    """Report an ambiguous column, with an error if `refuse` and otherwise with a warning."""
    example = f"{values[points.counts.index(1)]:.3f}"
    if refuse:
        raise ValueError(
            f"the point in {example} of {_label(points)} may be for thousands or for decimals; "
            "save it with no points for thousands, or with commas between the columns"
        )
    warnings.warn(
        f"took the point in {example} of {_label(points)} for decimals, not for thousands",
        stacklevel=2,
    )


def _label(points: Points) -> str:
    return repr(points.name) if points.name else "a column"
