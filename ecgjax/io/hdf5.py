"""HDF5 files, without ever opening another file that one points to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MAGIC = b"\x89HDF\r\n\x1a\n"
MOST_PACKING = 1100  # deflate's is 1032

Dataset = Any  # h5py's, which is slow to import


def opened(path: Path, mode: str = "r") -> Any:
    import h5py

    return h5py.File(path, mode, locking=False)


def datasets(group: Any, depth: int, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Dataset]]:
    """By their paths, down to `depth` groups below this one. No link is followed."""
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Dataset):
            yield name, item
        elif isinstance(item, h5py.Group) and depth and item not in (group, *above):
            below = datasets(item, depth - 1, (group, *above))
            yield from ((f"{name}/{inner}", dataset) for inner, dataset in below)


def is_elsewhere(dataset: Dataset) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def check_stored(dataset: Dataset) -> None:
    name = dataset.name.lstrip("/")
    if is_elsewhere(dataset):
        raise ValueError(f"its variable {name} is stored in another file, which is not read")
    if dataset.nbytes > MOST_PACKING * Path(dataset.file.filename).stat().st_size:
        raise ValueError(f"its variable {name} claims more values than the file can hold")


def with_dtype(file: Any, name: str, dtype: np.dtype) -> Dataset:
    """The dataset, or an empty one like it in its place if its numbers are of another type."""
    if (old := file[name]).dtype == dtype:
        return old
    new = file.create_dataset_like(None, old, dtype=dtype, scaleoffset=None)
    for key in old.attrs:
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    del file[name]
    file[name] = new
    return new
