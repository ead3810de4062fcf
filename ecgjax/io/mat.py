"""MATLAB files: PhysioBank's export with its .info, or one array with perhaps a rate beside it."""

import re
import warnings
from pathlib import Path

import numpy as np

from ecgjax.io import matfile, rates, timeline
from ecgjax.io.npy import as_rows
from ecgjax.io.recording import Channel, Recording

RATE = re.compile(r"fs|sr|srate|sampl(e|ing)_?(rate|freq\w*)", re.I)
TIME = re.compile(r"t|tm|times?", re.I)
INVALID = -32768


def files(path: Path) -> list[Path]:
    return [path, path.with_suffix(".info")]


def read(path: Path, fs: float | None) -> Recording:
    numbers = {k: v for k, v in matfile.variables(path).items() if isinstance(v, np.ndarray)}
    info = path.with_suffix(".info")
    if "val" in numbers and info.is_file():
        return _physiobank(as_rows(numbers["val"]), info.read_text("latin-1"))
    arrays = {k: v for k, v in numbers.items() if v.size > 100 and not TIME.fullmatch(k)}
    if not arrays:
        raise ValueError("it holds no array of samples at its top level")
    stated = {k: float(v.item()) for k, v in numbers.items() if v.size == 1 and RATE.fullmatch(k)}
    if len(set(stated.values())) > 1 and fs not in stated.values():
        raise ValueError(f"it states several rates, {stated}; choose one with --fs")
    rate = fs if fs in stated.values() else next(iter(stated.values()), None)
    lengths = {max(array.shape) for array in arrays.values()}
    clock = next(
        (
            v.ravel().astype(float)
            for k, v in numbers.items()
            if TIME.fullmatch(k) and {v.size} == lengths
        ),
        None,
    )
    times = None
    # Steps of 4 may be milliseconds or anything else, but steps of 0.004 can only be seconds.
    if clock is not None and np.ptp(clock) < 0.03 * clock.size:
        noise = np.spacing(np.float32(np.abs(clock).max())) * np.array_equal(
            np.float32(clock), clock
        )
        times = timeline.from_times(
            clock, max(timeline.resolution_of(clock), float(noise)), rate or fs
        )
        if rate and abs(times.fs / rate - 1) > 1e-3:
            raise ValueError(f"it states a rate of {rate:g} Hz, and its times one of {times.fs:g}")
    rate = rate or (times.fs if times else fs)
    if (
        not rate
        and (
            freq := next(
                (v for k, v in numbers.items() if k.lower() == "freq" and v.size == 1), None
            )
        )
        is not None
    ):
        rate = float(freq.item())
        warnings.warn(
            f"took freq, {rate:g} Hz, for the sampling rate; --fs overrides it", stacklevel=2
        )
    if not rate:
        raise ValueError(rates.UNKNOWN)
    channels = []
    for name, array in arrays.items():
        for index, row in enumerate(rows := as_rows(array).astype(float), 1):
            label = "" if len(arrays) == 1 else name if len(rows) == 1 else f"{name}_{index}"
            channels.append(Channel(label, times.place(row) if times else row, rate))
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
