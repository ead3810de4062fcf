"""Opening and listing HDF5 files, without ever opening another file that they point to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ecgjax.io.hdf5 import filters

MAGIC = b"\x89HDF\r\n\x1a\n"
MIN_USER_BLOCK = 512  # bytes; a larger user block is this size times a power of two
MAX_COMPRESSION = 1100  # the largest plausible compression ratio; deflate reaches 1032

Dataset = Any  # stands for h5py.Dataset, since h5py is slow to import


def has_signature(path: Path) -> bool:
    """Return whether the file has HDF5's signature, at its start or after a user block.

    A user block is a prefix of the file in which a program may store anything.
    """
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
    """Return a name as bytes. h5py gives names as strings, or as bytes if they are not UTF-8."""
    return name.encode() if isinstance(name, str) else name


def datasets(
    group: Any, depth: int, above: tuple[Any, ...] = (), texts: bool = False
) -> Iterator[tuple[str, Dataset]]:
    """Yield the path and the object of each numeric dataset, and with `texts` of string ones too.

    The search goes `depth` groups down, and follows no soft or external link. `above` holds the
    enclosing groups, so that a cycle of hard links is not followed.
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
    """Return whether the dataset's values are stored in other files."""
    return bool(dataset.is_virtual or dataset.external)


def check_stored(dataset: Dataset) -> None:
    """Raise if the dataset is in another file, is implausibly large, or needs a missing filter."""
    name = dataset.name.lstrip("/")
    if is_elsewhere(dataset):
        raise ValueError(f"its variable {name} is stored in another file, which is not read")
    if dataset.nbytes > MAX_COMPRESSION * Path(dataset.file.filename).stat().st_size:
        raise ValueError(f"its variable {name} claims more values than the file can hold")
    filters.check_installed(dataset, name)
