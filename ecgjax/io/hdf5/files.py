"""HDF5 files, without ever opening another file that one points to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ecgjax.io.hdf5 import filters

MAGIC = b"\x89HDF\r\n\x1a\n"
MIN_USER_BLOCK = 512  # bytes; a larger one is this times a power of two
MAX_PACKING = 1100  # deflate's is 1032

Dataset = Any  # h5py's, which is slow to import


def has_signature(path: Path) -> bool:
    """At its start, or after a user block, in which a program may keep anything."""
    with path.open("rb") as file:
        start = 0
        while found := file.read(len(MAGIC)):
            if found == MAGIC:
                return True
            file.seek(start := 2 * start or MIN_USER_BLOCK)
    return False


def opened(path: Path, mode: str = "r", **options: Any) -> Any:
    import h5py

    return h5py.File(path, mode, locking=False, **options)


def encoded(name: str | bytes) -> bytes:
    """h5py gives a name as bytes if it is not UTF-8."""
    return name.encode() if isinstance(name, str) else name


def datasets(
    group: Any, depth: int, above: tuple[Any, ...] = (), texts: bool = False
) -> Iterator[tuple[str, Dataset]]:
    """Those of numbers, and with `texts` of text too, by their paths.

    It looks `depth` groups down, and follows no link.
    """
    import h5py

    wanted = h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM, *[h5py.h5t.STRING] * texts
    for name in group:
        if isinstance(name, bytes) or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Dataset):
            if item.id.get_type().get_class() in wanted:
                yield name, item
        elif isinstance(item, h5py.Group) and depth and item not in (group, *above):
            below = datasets(item, depth - 1, (group, *above), texts)
            yield from ((f"{name}/{inner}", dataset) for inner, dataset in below)


def is_elsewhere(dataset: Dataset) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def check_stored(dataset: Dataset) -> None:
    name = dataset.name.lstrip("/")
    if is_elsewhere(dataset):
        raise ValueError(f"its variable {name} is stored in another file, which is not read")
    if dataset.nbytes > MAX_PACKING * Path(dataset.file.filename).stat().st_size:
        raise ValueError(f"its variable {name} claims more values than the file can hold")
    filters.check_installed(dataset, name)
