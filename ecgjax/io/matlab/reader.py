"""Reading recordings from MATLAB files.

A file is either PhysioBank's export with its .info file, or holds arrays of samples with perhaps a
sampling rate or an array of times.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from ecgjax.io import axes, leads, rates
from ecgjax.io.encoding import decoded
from ecgjax.io.matlab import matfile
from ecgjax.io.npy import as_rows
from ecgjax.io.recording import Channel, Recording

TIME = re.compile(r"t|tm|times?|time_?(stamps?|m?s|sec)", re.I)  # names of arrays of times
INVALID = -32768  # marks a missing sample in PhysioBank's export
MIN_SAMPLES = 101  # a smaller array is not a signal

Arrays = dict[str, np.ndarray]


def files(path: Path) -> list[Path]:
    return [path, path.with_suffix(".info")]


def read(path: Path, fs: float | None) -> Recording | list[Recording]:
    found = matfile.variables(path, nested=True)
    numbers = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
    info = path.with_suffix(".info")
    if "val" in numbers and info.is_file():
        return _physiobank(as_rows(numbers["val"]), decoded(info.read_bytes()).replace("\r", ""))
    chosen = _recording_structs(numbers)
    return [_recording(x, _rate(numbers, struct, fs), fs) for struct, x in chosen.items()]


def _recording_structs(numbers: Arrays) -> dict[str, Arrays]:
    """Return the arrays of each struct that is a recording, by the struct's name.

    The top level counts as a struct with an empty name. If some arrays are named as ECG, only their
    structs are considered. If the top level is among those considered, it alone is returned.
    """
    structs: dict[str, Arrays] = {}
    for path, array in numbers.items():
        struct, _, name = path.rpartition(".")
        if array.size >= MIN_SAMPLES:
            structs.setdefault(struct, {})[name] = array
    structs = {struct: x for struct, x in structs.items() if not all(map(TIME.fullmatch, x))}
    if not structs:
        raise ValueError("it holds no array of samples; tables and other objects are not read")
    named = {h: x for h, x in structs.items() if any(leads.ECG.search(n.lower()) for n in x)}
    chosen = named or structs
    chosen = {"": chosen[""]} if "" in chosen else chosen
    if left := [struct or "the top level" for struct in structs if struct not in chosen]:
        warnings.warn(f"left out the arrays in {', '.join(left[:8])}", stacklevel=2)
    return chosen


def _rate(numbers: Arrays, struct: str, given: float | None) -> float | None:
    """Return the sampling rate stated in this struct, or else in the nearest enclosing one.

    Within a struct, its own fields come before those of the structs nested in it.
    """
    scalars = {name: float(x.item()) for name, x in numbers.items() if x.size == 1}
    own = {name: x for name, x in scalars.items() if name.rpartition(".")[0] == struct}
    below = {name: x for name, x in scalars.items() if name.startswith(struct and f"{struct}.")}
    if rate := rates.stated(own, given) or rates.stated(below, given):
        return rate
    if struct:
        return _rate(numbers, struct.rpartition(".")[0], given)
    if not given and (rate := {name.lower(): x for name, x in own.items()}.get("freq")):
        warnings.warn(
            f"took freq, {rate:g} Hz, for the sampling rate; --fs overrides it", stacklevel=2
        )
    return rate


def _recording(arrays: Arrays, stated: float | None, given: float | None) -> Recording:
    """Build a recording from one struct's arrays. Arrays of equal length share their times."""
    by_length: dict[int, list[tuple[str, np.ndarray]]] = {}
    for name, array in arrays.items():
        rows = as_rows(array).astype(float)
        by_length.setdefault(rows.shape[1], []).extend((name, row) for row in rows)
    found: list[tuple[str, np.ndarray, float]] = []
    for group in by_length.values():
        if all(TIME.fullmatch(name) for name, _ in group):
            continue
        # Only clear names of times are passed on, because `s` names a signal as often as seconds.
        columns = [axes.Series(name if TIME.fullmatch(name) else "", "", x) for name, x in group]
        signals, times, _ = axes.find_sampling(columns, stated, given)
        for name in {
            name for i, (name, _) in enumerate(group) if not (i in signals or columns[i].name)
        }:
            warnings.warn(f"{name} holds times or counts, which are no channel", stacklevel=2)
        found += [(group[i][0], times.place(group[i][1]), times.fs) for i in signals]
    names, channels = [name for name, *_ in found], []
    for index, (name, samples, rate) in enumerate(found):
        numbered = f"{name}_{names[: index + 1].count(name)}" if names.count(name) > 1 else name
        channels.append(Channel(numbered if len(set(names)) > 1 else "", samples, rate))
    return Recording(tuple(channels))


def _physiobank(rows: np.ndarray, info: str) -> Recording:
    rate = re.search(r"Sampling frequency: *([\d.]+)", info)
    signals = re.findall(r"^\d+\t(.*?)\t([-\d.e+]+)\t([-\d.]+)\t(\S*)", info, re.M)
    if not rate or len(signals) != len(rows):
        raise ValueError(f"its .info must give the rate and describe all {len(rows)} signals")
    channels = []
    for row, (name, gain, base, unit) in zip(rows, signals, strict=True):
        gain, base = float(gain) or 200, float(base)
        samples = np.where(row == INVALID, np.nan, (row - base) / gain)
        channels.append(Channel(name, samples, float(rate[1]), unit, (gain, base)))
    return Recording(tuple(channels), tuple(info.splitlines()[:1]))
