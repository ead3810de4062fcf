"""Downloading the records of a PhysioNet database."""

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import wfdb

from ecgjax.io.atomic import staged


def headers(database: str, cache: Path, records: list[str] | None = None) -> list[Path]:
    """Return the header path of each record of a database, downloading those that `cache` lacks.

    An EDF record has no separate header, so its path is that of the EDF file.
    """
    if not re.fullmatch(r"\w[-\w]*", database):
        raise ValueError(f"{database!r} is not the name of a PhysioNet database, such as mitdb")
    folder = cache / database
    try:
        if records is None:
            if not (folder / "RECORDS").exists():
                listed = _record_names(f"{database}/{wfdb.io.download.get_version(database)}")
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


def _record_names(site: str, folder: str = "") -> list[str]:
    """List the records of a database recursively.

    In PhysioNet's lists, an entry that ends in a slash is a folder with a list of its own.
    """
    if folder.count("/") > 8:
        raise ValueError(f"the folders of {site} nest too deeply")
    names = [folder + name for name in wfdb.get_record_list(f"{site}/{folder}".rstrip("/"))]
    return [
        x for name in names for x in (_record_names(site, name) if name.endswith("/") else [name])
    ]


def _download(database: str, name: str, path: Path) -> None:
    with staged(path) as partial, redirect_stdout(sys.stderr):  # wfdb prints its progress
        temporary = partial.parent / "download"
        if name.endswith(".edf"):  # an EDF record is one file, without a WFDB header
            wfdb.dl_files(database, str(temporary), [name], keep_subdirs=False)
        else:
            wfdb.dl_database(database, str(temporary), [name], annotators=None, keep_subdirs=False)
        for file in temporary.iterdir():
            file.rename(partial.with_name(file.name))
        temporary.rmdir()
