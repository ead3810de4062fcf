"""Clean clips and recorded noise, from files or from PhysioNet."""

import re
import sys
from contextlib import redirect_stdout
from fractions import Fraction
from pathlib import Path

import numpy as np
import wfdb
from jaxtyping import Float
from scipy import signal

from ecgjax import io
from ecgjax.io.atomic import staged

RECORDED = ("ma", "em", "bw")  # muscle, electrode motion and baseline wander, in nstdb


def reference_clips(
    recording: io.Recording, lead: int, seconds: float, count: int
) -> Float[np.ndarray, "clips n"]:
    """The first `count` clips that are whole and not flat, above 0.5 Hz."""
    channel = recording.channels[lead]
    length = round(seconds * channel.fs)
    starts = range(0, len(channel.samples) - length + 1, length)
    clips = (channel.samples[start : start + length] for start in starts)
    sound = (clip for clip in clips if np.isfinite(clip).all() and np.ptp(clip) > 0)
    chosen = np.reshape([clip for _, clip in zip(range(count), sound, strict=False)], (-1, length))
    return without_wander(chosen, channel.fs) if len(chosen) else chosen


def without_wander(samples: np.ndarray, fs: float) -> np.ndarray:
    """What counts as the clean signal: the recording above 0.5 Hz."""
    sections = signal.butter(2, 0.5, "highpass", fs=fs, output="sos")
    padding = min(int(3 * fs), samples.shape[-1] - 1)
    return signal.sosfiltfilt(sections, samples, padtype="even", padlen=padding)


def recorded_noise(recording: io.Recording, fs: float) -> Float[np.ndarray, "channels n"]:
    """The second half of an NSTDB noise record at `fs`. ecgjax was fitted to the first half."""
    samples = np.stack([channel.samples for channel in recording.channels])
    return resampled(samples[:, samples.shape[1] // 2 :], recording.channels[0].fs, fs)


def resampled(samples: Float[np.ndarray, "*rows n"], fs: float, new_fs: float) -> np.ndarray:
    ratio = Fraction(new_fs / fs).limit_denominator(1000)
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator, -1, padtype="line")


def physionet(database: str, cache: Path, records: list[str] | None = None) -> list[Path]:
    """The headers of a database's records, which are downloaded into `cache` once."""
    if not re.fullmatch(r"\w[-\w]*", database):
        raise ValueError(f"{database!r} is not the name of a PhysioNet database, such as mitdb")
    folder = cache / database
    try:
        if records is None:
            if not (folder / "RECORDS").exists():
                listed = _listed(f"{database}/{wfdb.io.download.get_version(database)}")
                with staged(folder / "RECORDS") as partial:
                    partial.write_text("\n".join(listed))
            records = (folder / "RECORDS").read_text().split()
        paths = [folder / (name if name.endswith(".edf") else f"{name}.hea") for name in records]
        for name, path in zip(records, paths, strict=True):
            if not path.resolve().is_relative_to(folder.resolve()):
                raise ValueError(f"{database} lists {name!r}, which lies outside its folder")
            if not path.exists():
                _download(database, name, path)
    except (OSError, wfdb.io._url.NetFileError) as error:
        raise OSError(
            f"could not fetch {database} from PhysioNet: check the name and the connection, "
            f"or pass a folder of records. ({type(error).__name__})"
        ) from error
    return paths


def _listed(site: str, folder: str = "") -> list[str]:
    """An entry that ends in a slash is a folder, with a list of its own."""
    if folder.count("/") > 8:
        raise ValueError(f"the folders of {site} nest too deeply")
    names = [folder + name for name in wfdb.get_record_list(f"{site}/{folder}".rstrip("/"))]
    return [x for name in names for x in (_listed(site, name) if name.endswith("/") else [name])]


def _download(database: str, name: str, path: Path) -> None:
    with staged(path) as partial, redirect_stdout(sys.stderr):  # wfdb prints its progress
        below = partial.parent / "download"
        if name.endswith(".edf"):  # the file itself, which has no header
            wfdb.dl_files(database, str(below), [name], keep_subdirs=False)
        else:
            wfdb.dl_database(database, str(below), [name], annotators=None, keep_subdirs=False)
        for file in below.iterdir():
            file.rename(partial.with_name(file.name))
        below.rmdir()
