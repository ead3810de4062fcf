"""The netCDF and HDF5 conventions for missing samples (fill values) and for packed samples.

Packed samples are stored with a scale and an offset, usually as integers.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from ecgjax.io.hdf5.files import Dataset

ATTRIBUTES = "_FillValue", "missing_value"  # the attributes that hold fill values


class Packing(NamedTuple):
    """A sample is `scale * (stored - zero)`."""

    scale: float = 1
    zero: float = 0


def of(dataset: Dataset) -> Real[np.ndarray, " fills"]:
    """Return the values that mark a missing sample, in the dataset's dtype."""
    fills = [x for name in ATTRIBUTES for x in stated(dataset, name)]
    if _is_extreme(dataset.fillvalue, dataset.dtype):
        fills.append(dataset.fillvalue.item())
    if dataset.dtype.kind != "f":
        limits = np.iinfo(dataset.dtype)
        fills = [int(x) for x in fills if limits.min <= x <= limits.max and x == int(x)]
    with np.errstate(over="ignore"):
        return np.array(fills, dataset.dtype)


def stated(dataset: Dataset, name: str) -> list[float]:
    """Return the numbers in an attribute, or an empty list if it is absent or not numeric."""
    values = np.ravel(dataset.attrs.get(name, ()))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _is_extreme(fill: np.number, dtype: np.dtype) -> bool:
    """Return whether HDF5's fill value for unwritten elements is too extreme to be a sample.

    Often the fill value is just 0 or mid-scale, which real samples take too.
    """
    return bool(
        float(fill) <= -9999
        or float(fill) >= (1e30 if dtype.kind == "f" else np.iinfo(dtype).max - 1)
    )


def packing_of(dataset: Dataset) -> Packing:
    """Return the packing by the CF conventions: `stored * scale_factor + add_offset`."""
    scales, offsets = (set(stated(dataset, name)) for name in ("scale_factor", "add_offset"))
    if not any(offsets) and (len(scales) != 1 or not any(scales)):
        # A factor for each lead, without an offset, does not move the baseline. So it need not be
        # applied, and its attribute is simply copied.
        return Packing()
    scale, offset = min(scales, default=1), min(offsets, default=0)
    if len(scales) > 1 or len(offsets) > 1 or not (scale and np.isfinite(scale + offset)):
        raise ValueError(
            "its scale_factor and add_offset must be one finite number each, and the factor not 0"
        )
    zero = -offset / scale
    # With float32 attributes, an integer zero comes out slightly off. It is rounded because padding
    # must unpack to exactly 0.
    return Packing(scale, round(zero) if math.isclose(zero, round(zero), rel_tol=1e-6) else zero)


def warn_of_valid_range(dataset: Dataset) -> None:
    """Warn if the dataset's valid range would hide negative samples from a netCDF reader."""
    zero = packing_of(dataset).zero
    for name in ("valid_range", "valid_min"):
        if min(stated(dataset, name), default=-math.inf) >= zero:
            warnings.warn(
                f"clean samples go below 0, where a netCDF reader hides them for its {name}",
                stacklevel=2,
            )
