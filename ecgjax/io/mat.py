"""MATLAB files: PhysioBank's export with its .info, or one array with perhaps a rate beside it."""

import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat, matlab, whosmat

from ecgjax.io import rates
from ecgjax.io.npy import as_rows
from ecgjax.io.recording import Channel, Recording

MOST_VALUES = 1 << 30  # the file is held in memory
RATE = re.compile(r"fs|sr|srate|freq|sampl(e|ing)_?(rate|freq\w*)", re.I)
TIME = re.compile(r"t|tm|times?", re.I)
INVALID = -32768


def files(path: Path) -> list[Path]:
    return [path, path.with_suffix(".info")]


def read(path: Path, fs: float | None) -> Recording:
    try:
        if sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)) > MOST_VALUES:
            raise ValueError(f"it has more than the limit of {MOST_VALUES:,} values")
        content = loadmat(path)
    except NotImplementedError:
        raise ValueError("it is a v7.3 file; save it from MATLAB with the -v7 flag") from None
    except (matlab.MatReadError, OSError, TypeError, IndexError) as error:
        raise ValueError(f"it is not a whole MATLAB file: {error}") from error
    numbers = {
        k: v for k, v in content.items() if isinstance(v, np.ndarray) and v.dtype.kind in "iuf"
    }
    info = path.with_suffix(".info")
    if "val" in numbers and info.is_file():
        return _physiobank(as_rows(numbers["val"]), info.read_text("latin-1"))
    arrays = {k: v for k, v in numbers.items() if v.size > 100 and not TIME.fullmatch(k)}
    if not arrays:
        raise ValueError("it holds no array of samples at its top level")
    stated = (float(v.item()) for k, v in numbers.items() if v.size == 1 and RATE.fullmatch(k))
    if not (rate := next(stated, fs)):
        raise ValueError(rates.UNKNOWN)
    channels = []
    for name, array in arrays.items():
        for index, row in enumerate(rows := as_rows(array), 1):
            label = "" if len(arrays) == 1 else name if len(rows) == 1 else f"{name}_{index}"
            channels.append(Channel(label, row.astype(float), rate))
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
