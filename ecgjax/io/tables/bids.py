"""BIDS physiology files: tables without a header, whose columns a JSON sidecar file names."""

import json
import re
from pathlib import Path
from typing import Any

from ecgjax.io import gzipped
from ecgjax.io.encoding import decoded

NAME = re.compile(r"(?:.*_)?physio\.tsv(?:\.gz)?")
ROOT = "dataset_description.json"  # marks the top folder of a data set
MISSING = "n/a"
MAX_BYTES = 16 << 20  # the size limit of a sidecar

Sidecar = dict[str, Any]


def is_physio(path: Path) -> bool:
    return bool(NAME.fullmatch(path.name))


def own_sidecar(path: Path) -> Path:
    return gzipped.plain_name(path).with_suffix(".json")


def files(path: Path) -> list[Path]:
    """Return the table, and then the sidecars that apply to it, from the top folder down.

    By BIDS's inheritance principle, a sidecar applies if it lies in the table's folder or above,
    and every entity in its name (such as `task-rest`) is also in the table's name.
    """
    if not is_physio(path):
        return [path]
    folders = [path.parent, *path.absolute().parents[1:]]
    depth = next((n for n, folder in enumerate(folders) if (folder / ROOT).is_file()), 0)
    entities = set(own_sidecar(path).stem.split("_"))
    return [path] + [
        sidecar
        for folder in folders[depth::-1]
        for sidecar in sorted(folder.glob("*physio.json"), key=lambda x: len(x.name))
        if set(sidecar.stem.split("_")) <= entities
    ]


def sidecar_of(path: Path) -> Sidecar:
    """Return the merged fields of a table's sidecars. They are empty if it is not a BIDS file."""
    fields: Sidecar = {}
    for sidecar in files(path)[1:]:
        if sidecar.stat().st_size > MAX_BYTES:
            raise ValueError(f"{sidecar.name} is larger than the limit of {MAX_BYTES >> 20} MiB")
        try:
            fields |= json.loads(decoded(sidecar.read_bytes()))
        except (TypeError, ValueError) as error:
            raise ValueError(f"its sidecar {sidecar.name} is no JSON object: {error}") from error
    return fields


def columns_of(sidecar: Sidecar) -> list[tuple[str, str]]:
    """Return the name and the unit of each column."""
    names = sidecar.get("Columns")
    if not (isinstance(names, list) and names and all(isinstance(x, str) for x in names)):
        raise ValueError('its sidecar must list the names of its columns under "Columns"')
    units = (str(_entry(sidecar, name).get("Units", "")) for name in names)
    return [(name, "" if x == MISSING else x) for name, x in zip(names, units, strict=True)]


def rate_of(sidecar: Sidecar) -> float | None:
    if (rate := sidecar.get("SamplingFrequency")) is None:
        return None
    try:
        return float(rate)
    except (TypeError, ValueError):
        raise ValueError(f'the "SamplingFrequency" of its sidecar is no number: {rate!r}') from None


def pulse_columns(sidecar: Sidecar) -> list[str]:
    """Return the names of the columns that the sidecar describes as a pulse oximeter's.

    BIDS uses the name "cardiac" both for these and for an ECG.
    """
    descriptions = {name: str(_entry(sidecar, name)).lower() for name, _ in columns_of(sidecar)}
    return [
        name
        for name, text in descriptions.items()
        if re.search("ppg|pleth|oxim", text) and not re.search("ecg|electrocardio", text)
    ]


def write_sidecar(path: Path, before: Sidecar, columns: list[tuple[str, str]], fs: float) -> None:
    """Write the sidecar of the table at `path`, keeping the other input fields in `before`."""
    fields = {"StartTime": 0} | before
    fields |= {"SamplingFrequency": fs, "Columns": [name for name, _ in columns]}
    fields |= {name: _entry(before, name) | {"Units": unit} for name, unit in columns if unit}
    own_sidecar(path).write_text(json.dumps(fields, indent=2, ensure_ascii=False) + "\n", "utf-8")


def _entry(sidecar: Sidecar, column: str) -> Sidecar:
    return fields if isinstance(fields := sidecar.get(column), dict) else {}
