"""The values that stand for a missing sample, by netCDF's conventions and by HDF5's own."""

import warnings

import numpy as np
from jaxtyping import Real

from ecgjax.io.hdf5 import Dataset

ATTRIBUTES = "_FillValue", "missing_value"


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


def warn_of_valid_range(dataset: Dataset) -> None:
    for name in ("valid_range", "valid_min"):
        if min(stated(dataset, name), default=-1) >= 0:
            warnings.warn(
                f"clean samples go below 0, where a netCDF reader hides them for its {name}",
                stacklevel=2,
            )
