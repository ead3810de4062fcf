"""The filters through which HDF5 stores a dataset's chunks: compressions, mostly."""

from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

GZIP, SHUFFLE, CHECKSUM, SZIP, LZF = 1, 2, 3, 4, 32000
# By the codes that The HDF Group has registered. The package hdf5plugin has these.
BZIP2, BLOSC, LZ4, ZSTANDARD = 307, 32001, 32004, 32015
PLUGINS = {BZIP2: "bzip2", BLOSC: "Blosc", LZ4: "LZ4", ZSTANDARD: "Zstandard"}
PLUGINS |= {32008: "bitshuffle", 32013: "ZFP", 32017: "SZ", 32018: "FCIDECOMP"}
PLUGINS |= {32024: "SZ3", 32026: "Blosc2", 32028: "SPERR", 32033: "HTJ2K"}
# They lose nothing, and their settings hold for numbers of any type.
KEPT = GZIP, SHUFFLE, CHECKSUM, SZIP, LZF, BZIP2, BLOSC, LZ4, ZSTANDARD


class Filter(NamedTuple):
    code: int
    flags: int = 1  # optional: a chunk that it fails on is stored as it is
    settings: tuple[int, ...] = ()
    name: bytes = b""


def of(dataset: Any) -> list[Filter]:
    properties = dataset.id.get_create_plist()
    return [Filter(*properties.get_filter(index)) for index in range(properties.get_nfilters())]


def for_clean_copy(dataset: Any) -> list[Filter]:
    """The dataset's own, with gzip in the place of any that might round the new samples."""
    filters = of(dataset)
    if all(x.code in KEPT for x in filters):
        return filters
    return [
        Filter(SHUFFLE),
        Filter(GZIP, settings=(4,)),
        *(x for x in filters if x.code == CHECKSUM),
    ]


def load_plugins() -> None:
    with suppress(ImportError):
        import_module("hdf5plugin")


def check_installed(dataset: Any, name: str) -> None:
    from h5py.h5z import filter_avail

    for code, _, _, label in of(dataset):
        if not filter_avail(code):
            load_plugins()
        if not filter_avail(code):
            known = PLUGINS.get(code) or label.decode("ascii", "replace")[:40] or "a plugin"
            remedy = "pip install hdf5plugin" if code in PLUGINS else "see HDF5_PLUGIN_PATH"
            raise ValueError(
                f"its variable {name} is compressed with {known} (HDF5 filter {code}), "
                f"which is not installed; {remedy}"
            )
