"""What stored values stand for: missing or packed samples, by netCDF's and HDF5's conventions."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from ecgjax.io.hdf5.files import Dataset

ATTRIBUTES = "_FillValue", "missing_value"


class Packing(NamedTuple):
    """A sample is `scale * (stored - zero)`."""

    scale: float = 1
    zero: float = 0


def of(dataset: Dataset) -> Real[np.ndarray, " fills"]:
    """In the dataset's own type."""
    fills = [x for name in ATTRIBUTES for x in stated(dataset, name)]
    if _is_no_sample(dataset.fillvalue, dataset.dtype):
        fills.append(dataset.fillvalue.item())
    if dataset.dtype.kind != "f":
        limits = np.iinfo(dataset.dtype)
        fills = [int(x) for x in fills if limits.min <= x <= limits.max and x == int(x)]
    with np.errstate(over="ignore"):
        return np.array(fills, dataset.dtype)


def stated(dataset: Dataset, name: str) -> list[float]:
    """The numbers in an attribute; none if it is absent or holds anything else."""
    values = np.ravel(dataset.attrs.get(name, ()))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _is_no_sample(fill: np.number, dtype: np.dtype) -> bool:
    """Whether HDF5's value for what was never written marks it. Often it is only 0 or mid-scale."""
    return bool(
        float(fill) <= -9999
        or float(fill) >= (1e30 if dtype.kind == "f" else np.iinfo(dtype).max - 1)
    )


def packing_of(dataset: Dataset) -> Packing:
    """By the CF conventions, a value is what is stored times `scale_factor` plus `add_offset`."""
    scales, offsets = (set(stated(dataset, name)) for name in ("scale_factor", "add_offset"))
    if not any(offsets) and (len(scales) != 1 or not any(scales)):
        return Packing()  # a factor for each lead changes no baseline, and is carried along
    scale, offset = min(scales, default=1), min(offsets, default=0)
    if len(scales) > 1 or len(offsets) > 1 or not (scale and np.isfinite(scale + offset)):
        raise ValueError(
            "its scale_factor and add_offset must be one finite number each, and the factor not 0"
        )
    zero = -offset / scale
    # Attributes of float32 put a whole number a little off, and padding must unpack to exactly 0.
    return Packing(scale, round(zero) if math.isclose(zero, round(zero), rel_tol=1e-6) else zero)


def warn_of_valid_range(dataset: Dataset) -> None:
    zero = packing_of(dataset).zero
    for name in ("valid_range", "valid_min"):
        if min(stated(dataset, name), default=-math.inf) >= zero:
            warnings.warn(
                f"clean samples go below 0, where a netCDF reader hides them for its {name}",
                stacklevel=2,
            )
