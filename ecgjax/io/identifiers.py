"""The identifiers of a data set's records, which another array of the same file holds."""

import re
from collections import Counter

from anyascii import anyascii

from ecgjax.io.datasets import DataSet
from ecgjax.io.encoding import decoded

MAX_NAME_LENGTH = 100  # characters; file systems allow 255 for the whole file name


def read(dataset: DataSet, name: str) -> list[str]:
    """Return one identifier for each record, as a string, from the array `name`."""
    count = dataset.size("record")
    values = dataset.container.column(name.strip("/"), count)
    if values is None:
        raise ValueError(
            f"--id-variable takes an array of {count} numbers or texts, one for each record, and "
            f"it has no such array {name!r}; an array of Python objects is not read"
        )
    return [_as_text(value) for value in values.ravel().tolist()]


def for_files(identifiers: list[str]) -> list[str]:
    """Turn the identifiers into valid WFDB record names that are unique, ignoring case."""
    names = [re.sub(r"[^A-Za-z0-9_-]", "_", anyascii(x))[:MAX_NAME_LENGTH] for x in identifiers]
    counts = Counter(name.lower() for name in names)
    taken = set(counts)
    for index, name in enumerate(names):
        if not name or counts[name.lower()] > 1:
            while name.lower() in taken:
                name = f"{name}_record{index}" if name else f"record{index}"
            names[index] = name
            taken.add(name.lower())
    return names


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return decoded(value)
    # MATLAB stores whole numbers as floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
