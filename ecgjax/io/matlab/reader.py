"""MATLAB files: PhysioBank's export with its .info, or arrays with a rate or times beside them."""

import re
import warnings
from pathlib import Path

import numpy as np

from ecgjax.io import axes, leads, rates
from ecgjax.io.encoding import decoded
from ecgjax.io.matlab import matfile
from ecgjax.io.npy import as_rows
from ecgjax.io.recording import Channel, Recording

TIME = re.compile(r"t|tm|times?|time_?(stamps?|m?s|sec)", re.I)
INVALID, MIN_SAMPLES = -32768, 101

Arrays = dict[str, np.ndarray]


def files(path: Path) -> list[Path]:
    return [path, path.with_suffix(".info")]


def read(path: Path, fs: float | None) -> Recording | list[Recording]:
    found = matfile.variables(path, nested=True)
    numbers = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
    info = path.with_suffix(".info")
    if "val" in numbers and info.is_file():
        return _physiobank(as_rows(numbers["val"]), decoded(info.read_bytes()).replace("\r", ""))
    return [_recording(x, _rate(numbers, holder, fs), fs) for holder, x in _chosen(numbers).items()]


def _chosen(numbers: Arrays) -> dict[str, Arrays]:
    """The arrays of each struct that is a recording. The top level is the struct with no name."""
    holders: dict[str, Arrays] = {}
    for path, array in numbers.items():
        holder, _, name = path.rpartition(".")
        if array.size >= MIN_SAMPLES:
            holders.setdefault(holder, {})[name] = array
    holders = {holder: x for holder, x in holders.items() if not all(map(TIME.fullmatch, x))}
    if not holders:
        raise ValueError("it holds no array of samples; tables and other objects are not read")
    named = {h: x for h, x in holders.items() if any(leads.ECG.search(n.lower()) for n in x)}
    chosen = named or holders
    chosen = {"": chosen[""]} if "" in chosen else chosen
    if left := [holder or "the top level" for holder in holders if holder not in chosen]:
        warnings.warn(f"left out the arrays in {', '.join(left[:8])}", stacklevel=2)
    return chosen


def _rate(numbers: Arrays, holder: str, given: float | None) -> float | None:
    """That which is stated in the struct, or else in the nearest one around it that has any."""
    scalars = {name: float(x.item()) for name, x in numbers.items() if x.size == 1}
    own = {name: x for name, x in scalars.items() if name.rpartition(".")[0] == holder}
    below = {name: x for name, x in scalars.items() if name.startswith(holder and f"{holder}.")}
    if rate := rates.stated(own, given) or rates.stated(below, given):
        return rate
    if holder:
        return _rate(numbers, holder.rpartition(".")[0], given)
    if not given and (rate := {name.lower(): x for name, x in own.items()}.get("freq")):
        warnings.warn(
            f"took freq, {rate:g} Hz, for the sampling rate; --fs overrides it", stacklevel=2
        )
    return rate


def _recording(arrays: Arrays, stated: float | None, given: float | None) -> Recording:
    by_length: dict[int, list[tuple[str, np.ndarray]]] = {}
    for name, array in arrays.items():
        rows = as_rows(array).astype(float)
        by_length.setdefault(rows.shape[1], []).extend((name, row) for row in rows)
    found: list[tuple[str, np.ndarray, float]] = []
    for group in by_length.values():
        if all(TIME.fullmatch(name) for name, _ in group):
            continue
        # A variable's name says little: `s` is as often a signal as seconds.
        columns = [axes.Series(name if TIME.fullmatch(name) else "", "", x) for name, x in group]
        signals, times, _ = axes.sampled(columns, stated, given)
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
