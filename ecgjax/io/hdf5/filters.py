"""HDF5's filters, which transform a dataset's chunks for storage, mostly by compression."""

from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

# Filters are identified by the codes that The HDF Group has registered.
GZIP, SHUFFLE, CHECKSUM, SZIP, LZF = 1, 2, 3, 4, 32000
# The package hdf5plugin provides the following filters.
BZIP2, BLOSC, LZ4, ZSTANDARD = 307, 32001, 32004, 32015
PLUGINS = {BZIP2: "bzip2", BLOSC: "Blosc", LZ4: "LZ4", ZSTANDARD: "Zstandard"}
PLUGINS |= {32008: "bitshuffle", 32013: "ZFP", 32017: "SZ", 32018: "FCIDECOMP"}
PLUGINS |= {32024: "SZ3", 32026: "Blosc2", 32028: "SPERR", 32033: "HTJ2K"}
# The filters that an output keeps. They are lossless, and their settings suit any numeric type.
KEPT = GZIP, SHUFFLE, CHECKSUM, SZIP, LZF, BZIP2, BLOSC, LZ4, ZSTANDARD


class Filter(NamedTuple):
    code: int
    flags: int = 1  # 1 means optional: a chunk on which the filter fails is stored unfiltered
    settings: tuple[int, ...] = ()
    name: bytes = b""


def of(dataset: Any) -> list[Filter]:
    properties = dataset.id.get_create_plist()
    return [Filter(*properties.get_filter(index)) for index in range(properties.get_nfilters())]


def for_clean_copy(dataset: Any) -> list[Filter]:
    """Return the filters for the output's dataset.

    They are the input's if all of those are in `KEPT`. Any other filter might round the new
    samples, so shuffle and gzip are then used instead, with the checksum if the input has one.
    """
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
