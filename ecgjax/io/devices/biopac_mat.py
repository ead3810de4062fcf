"""BIOPAC AcqKnowledge's MATLAB export."""

from pathlib import Path

from ecgjax.io import units
from ecgjax.io.matlab import matfile
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording


def claims(file: Peek) -> bool:
    return matfile.has(file, "isi", "isi_units")


def read(path: Path, fs: float | None) -> Recording:
    content = matfile.variables(path)
    rate = units.rate_of(float(content["isi"].item()), content["isi_units"][0])
    names, columns = content["labels"], content["data"].T.astype(float)
    if len(names) != len(columns):
        raise ValueError(f"it has {len(names)} labels for {len(columns)} channels")
    parts = zip(names, columns, content.get("units") or [""] * len(names), strict=True)
    return Recording(tuple(Channel(name, samples, rate, unit) for name, samples, unit in parts))
