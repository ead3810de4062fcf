"""Whether the point in a cell such as 1.008 marks decimals or thousands."""

import re
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from ecgjax.io import units
from ecgjax.io.axes import TIME
from ecgjax.io.tables import cells

COUNT = re.compile(r"[-+−]?(?:0|[1-9]\d{0,2}((?:\.\d{3})*))\s?[a-zA-Zµμ]*")
SHORTEST_PERIOD = 2e-5  # seconds; times that step by less are a thousand times too small
MIN_RATIO = 20  # of a number with no point to its neighbour with one, as of 990 to 1.008

Values = Float[np.ndarray, " rows"]
Reading = Literal["decimals", "thousands", "either"]


class Points:
    """The points in the cells of one column, for as long as all of them may be for thousands."""

    def __init__(self, name: str = "", unit: str = "") -> None:
        self.name, self.unit = name, unit
        self.counts = bytearray()  # in each cell
        self.counterexample = ""  # the first cell that is no whole number with such points
        self.has_last_zero = False  # as in 1.010, which a writer of 2 for 2.000 would cut off

    def note(self, cell: str) -> None:
        if self.counterexample:
            return
        if len(cell) < 4 and "." not in cell:
            self.counts.append(0)
        elif found := COUNT.fullmatch(cell):
            groups = found[1] or ""
            self.counts.append(min(len(groups) // 4, 2))
            self.has_last_zero |= groups.endswith("0")
        elif cell.lower() in cells.MISSING:
            self.counts.append(0)
        else:
            self.counterexample = cell

    def reading(self, values: Values) -> Reading:
        """`values` are the cells as they read with decimal points."""
        counts = np.frombuffer(self.counts, np.uint8)
        if self.counterexample or not counts.any():
            return "decimals"
        if counts.max() > 1:
            return "thousands"
        marked, known = counts > 0, np.isfinite(values)
        if marked[known].all():
            return self._of_times(values[known]) if TIME.search(self.name) else "either"
        edges = np.flatnonzero((marked[1:] != marked[:-1]) & known[1:] & known[:-1])
        bare, beside = values[edges + marked[edges]], values[edges + ~marked[edges]]
        ratios = bare / beside if edges.size else np.ones(1)
        # One or two numbers with no point may be a code for missing samples, such as -999.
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
        """A cell with two points or more has been read as one already."""
        return np.where(np.frombuffer(self.counts, np.uint8) == 1, np.round(1000 * values), values)

    def _of_times(self, times: Values) -> Reading:
        period = np.ptp(times) / len(times) * (units.seconds_of_column(self.name, self.unit) or 1)
        return "thousands" if 0 < period < SHORTEST_PERIOD else "decimals"


def corrected(
    columns: Sequence[Values], points: Sequence[Points], delimiter: str | None
) -> list[Values]:
    """The columns, with those as whole numbers whose points are for thousands.

    Args:
      columns: A table's numbers, as they read with decimal points.
      points: What was noted of each column's cells.
      delimiter: The table's. With None, a column that reads either way has decimals.
    """
    readings = [own.reading(values) for own, values in zip(points, columns, strict=True)]
    others = [own.counterexample for own in points if own.counterexample]
    has_decimals = any("." in cell for cell in others)
    result = []
    for own, values, reading in zip(points, columns, readings, strict=True):
        if reading == "either" and not has_decimals:
            if "thousands" in readings:
                reading = "thousands"
            elif delimiter and (delimiter != "," or len(columns) == 1):
                # Semicolons go with decimal commas, and so with points for thousands.
                is_likely = delimiter == ";" and not others
                _doubt(own, values, is_likely and units.voltage(own.unit) not in ("V", "mV"))
        if reading == "thousands":
            warnings.warn(f"took the points in {_label(own)} for thousands", stacklevel=2)
        result.append(own.as_whole_numbers(values) if reading == "thousands" else values)
    return result


def _doubt(points: Points, values: Values, refuse: bool) -> None:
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
