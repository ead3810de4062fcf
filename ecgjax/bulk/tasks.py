"""Finding and opening the inputs of a bulk run, and giving each a unique output name."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ecgjax.bulk import manifests
from ecgjax.bulk.rows import FIRST_HEADINGS
from ecgjax.io import datasets, permissions
from ecgjax.io.datasets import Choice, DataSet
from ecgjax.io.formats import (
    FORMATS,
    WRITABLE,
    by_content,
    by_extension,
    format_of,
    locate,
    read_all,
)
from ecgjax.io.gzipped import plain_name, with_stem_suffix
from ecgjax.io.leads import Selection, select_leads
from ecgjax.io.peek import peek
from ecgjax.io.recording import Recording
from ecgjax.io.wfdb import record as wfdb_record

FIGURE_SUFFIX, SPANS_SUFFIX = ".png", ".quality.csv"

Reporter = Callable[[str], None]  # shows a message to the user


class Task(NamedTuple):
    """One input file, and the path of its output."""

    source: Path
    target: Path


class Found(NamedTuple):
    """The result of searching the inputs."""

    names: dict[Path, Path]  # each input once, mapped to its path relative to the searched folder
    skipped: Counter[str]  # the number of other files in the searched folders, by extension


def open_all(
    path: Path, fs: float | None, leads: list[str] | None, report: Reporter
) -> list[tuple[Recording, Selection]]:
    """Read all recordings in a file and select their leads, reporting any warnings."""
    with warnings_reported(path, report) as notices:
        recordings = read_all(path, fs)
        selections = [select_leads(recording, leads) for recording in recordings]
        notices += [chosen.notice for chosen in selections]
    return list(zip(recordings, selections, strict=True))


def open_data_set(
    path: Path, choice: Choice, fs: float | None, scratch: Path, report: Reporter, stack: ExitStack
) -> DataSet:
    """Open a data set, reporting any warnings. It stays open until `stack` is closed."""
    with warnings_reported(path, report):
        return stack.enter_context(datasets.opened(path, choice, fs, scratch))


@contextmanager
def warnings_reported(path: Path, report: Reporter) -> Iterator[list[str]]:
    """Catch the warnings raised in the block, and report each once when the block succeeds.

    Messages that the block appends to the yielded list are reported too.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield (extra := list[str]())
    for notice in filter(
        None, dict.fromkeys([*(str(warning.message) for warning in caught), *extra])
    ):
        report(f"{path}: {notice}")


def open_ecg(
    path: Path, fs: float | None, leads: list[str] | None, report: Reporter
) -> tuple[Recording, Selection]:
    """Read a file that must hold exactly one recording, and select its leads."""
    first, *others = open_all(path, fs, leads, report)
    if others:
        raise ValueError(
            f"it holds {1 + len(others)} recordings or blocks, and this command takes one"
        )
    return first


def file_id(path: Path) -> tuple[int, int]:
    """Return the device and inode of a file, which are the same for every path to it."""
    return path.stat().st_dev, path.stat().st_ino


def files_of(source: Path) -> list[Path]:
    """Return the existing files that belong to one recording, even if it is damaged."""
    with suppress(Exception):  # the error is reported later, when the file is read
        own = FORMATS[format_of(source)].files(source)
        return list(filter(Path.exists, (*own, *annotation_files(source))))
    return list(filter(Path.exists, (source, source.with_suffix(".dat"))))


def annotation_files(source: Path) -> list[Path]:
    return wfdb_record.annotation_files(source) if by_extension(source) == "wfdb" else []


def file_ids(sources: Iterable[Path]) -> set[tuple[int, int]]:
    """Return the `file_id` of every file that belongs to these recordings."""
    return {file_id(path) for source in sources for path in files_of(source)}


def check_not_input(sources: Iterable[Path], output: Path) -> None:
    """Raise ValueError if `output` is a folder or a file of one of these recordings."""
    check_output(output, file_ids(sources), overwrite=True)


def check_output(output: Path, inputs: set[tuple[int, int]], overwrite: bool) -> None:
    """Raise ValueError if `output` is an input or a folder, or exists without `overwrite`."""
    if output.exists() and file_id(output) in inputs:
        raise ValueError(f"the output {output} is an input; choose another with -o")
    if output.is_dir():
        raise ValueError(f"the output {output} is a folder; name a file")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; --overwrite replaces it")


@contextmanager
def errors_reported(source: Path, report: Reporter) -> Iterator[list[Exception]]:
    """Catch and report any error in the block, so that the run can continue with other inputs.

    The error is appended to the yielded list.
    """
    failed: list[Exception] = []
    try:
        yield failed
    except Exception as error:
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        report(f"error: {source}: {kind}{error}")
        failed.append(error)


def find(inputs: Iterable[Path], skip: Path | None = None, sets: bool = False) -> Found:
    """Expand files, WFDB record names and folders into the inputs of a run.

    As a side effect, everything that the running command writes afterwards is made no more readable
    than these inputs.

    Args:
        inputs: The paths that the user gave.
        skip: A subfolder not to search, usually the output folder.
        sets: Whether to search folders for data sets instead of recordings.
    """
    is_wanted = datasets.container_of if sets else _is_recording
    found: dict[Path, tuple[Path, Path]] = {}
    listed, searched = set(), set()
    for given in inputs:
        if given.is_dir():
            listed |= set(paths := _in_folder(given, skip))
            named = [(path, path.relative_to(given)) for path in paths if is_wanted(path)]
            if not named:
                wanted = "data set" if sets else "recording"
                hint = "; for its data sets, give --axes" * any(map(datasets.container_of, paths))
                raise ValueError(f"{given} holds no {wanted} of a known format{hint}")
            searched |= {source for source, _ in named}
        else:
            with suppress(OSError):  # reported when this input is read; the others still run
                given = locate(given)
            named = [(given, Path(given.name))]
        for source, name in named:
            found.setdefault(source.resolve(), (source, name))
    names = dict(found.values())
    # A file found in a folder is not an input if it belongs to another recording, or if it is an
    # earlier output from one of these inputs.
    files = {source: files_of(source) for source in names}
    excluded = {part for source in names for part in files[source] if part != source}
    ids = {manifests.source_id(source) for source in names}
    excluded |= {
        x for folder in {p.parent for p in listed} for x in manifests.outputs_in(folder, ids)
    }
    others = listed - searched - excluded - set(names)
    names = {source: name for source, name in names.items() if source not in searched & excluded}
    permissions.add_inputs(path for source in names for path in files[source])
    return Found(names, Counter(path.suffix.lower() or "no ending" for path in others))


def _in_folder(folder: Path, skip: Path | None) -> list[Path]:
    """List the files under `folder`, except hidden ones, quality tables and those in `skip`."""
    paths = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if name[0] != "." and not (skip and Path(parent, name).resolve() == skip.resolve())
        ]
        paths += [
            Path(parent, name)
            for name in names
            if name[0] != "." and not name.endswith(SPANS_SUFFIX)
        ]
    return sorted(paths)


def _is_recording(path: Path) -> bool:
    with suppress(OSError):
        if by_extension(path) == "csv" and peek(path).has(FIRST_HEADINGS):
            return False  # a table that `ecgjax measure` wrote
    # A .txt in a folder is far more often prose than a table, so it counts only if its content
    # matches a device's export format.
    if by_extension(path) and plain_name(path).suffix.lower() != ".txt":
        return True
    with suppress(OSError):
        return path.is_file() and bool(by_content(path))
    return False


def plan(sources: dict[Path, Path], folder: Path, format_name: str | None) -> list[Task]:
    """Give each source a unique output path in `folder`. `sources` is `Found.names`."""
    if format_name not in (None, *WRITABLE):
        raise ValueError(f"unknown format {format_name!r}; choose from {', '.join(WRITABLE)}")
    names = {source: _output_name(source, name, format_name) for source, name in sources.items()}
    # Resolve clashing names in three steps: keep the parent folders that differ, then append the
    # input's extension, and then append a number.
    for clashing in _clashes(names):
        root = os.path.commonpath([source.resolve().parent for source in clashing])
        for source in clashing:
            names[source] = source.resolve().parent.relative_to(root) / names[source].name
    for clashing in _clashes(names):
        for source in clashing:
            names[source] = with_stem_suffix(names[source], f"_{source.suffix[1:]}")
    while clashes := _clashes(names):
        for number, source in enumerate(clashes[0], 1):
            names[source] = with_stem_suffix(names[source], f"_{number}")
    return [Task(source, folder / name) for source, name in names.items()]


def labels(sources: dict[Path, Path]) -> list[str]:
    """Return each input's name without its extension, or its whole path if names clash."""
    names = {source: name.parent / plain_name(name).stem for source, name in sources.items()}
    clashing = {source for group in _clashes(names) for source in group}
    return [(source if source in clashing else name).as_posix() for source, name in names.items()]


def _output_name(source: Path, name: Path, format_name: str | None) -> Path:
    """Return an output's path relative to the output folder, before clashes are resolved."""
    try:
        own = format_of(source)
    except (ValueError, OSError):  # a data set, or a bad file that is reported when it is read
        if datasets.container_of(source):
            return name.with_suffix(f".{format_name}") if format_name else name
        return Path(name.name or "_")
    chosen = format_name or (own if FORMATS[own].write else "wfdb")
    plain = plain_name(name)
    if chosen == "wfdb":
        return name.with_name(re.sub(r"[^-\w]", "_", plain.stem, flags=re.ASCII) + ".hea")
    return name if chosen == by_extension(name) else plain.with_suffix(FORMATS[chosen].suffixes[0])


def _clashes(names: dict[Path, Path]) -> list[list[Path]]:
    """Return the groups of inputs whose names are equal when case is ignored."""
    keys = {source: str(name).casefold() for source, name in names.items()}
    groups: dict[str, list[Path]] = {k: [] for k, n in Counter(keys.values()).items() if n > 1}
    for source, key in keys.items():
        groups.get(key, []).append(source)
    return list(groups.values())
