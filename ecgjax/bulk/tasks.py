"""Which input becomes which output in a bulk run, such that nothing is overwritten or lost."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ecgjax.bulk import notes
from ecgjax.bulk.rows import FIRST_HEADINGS
from ecgjax.io import datasets, permissions
from ecgjax.io.datasets import Choice, DataSet
from ecgjax.io.formats import FORMATS, WRITTEN, by_content, by_ending, format_of, locate, read_all
from ecgjax.io.gzipped import plain_name, with_addition
from ecgjax.io.leads import Selection, select_leads
from ecgjax.io.peek import peek
from ecgjax.io.recording import Recording
from ecgjax.io.wfdb import record as wfdb_record

FIGURE, SPANS = ".png", ".quality.csv"

Tell = Callable[[str], None]


class Task(NamedTuple):
    source: Path
    target: Path


class Found(NamedTuple):
    names: dict[Path, Path]  # each recording once, with its path below the folder that it was in
    passed_over: Counter[str]  # the other files in the folders, by ending


def open_all(
    path: Path, fs: float | None, leads: list[str] | None, tell: Tell
) -> list[tuple[Recording, Selection]]:
    """Read a file's recordings and choose their leads, telling of anything that was in doubt."""
    with doubts_told(path, tell) as notices:
        recordings = read_all(path, fs)
        selections = [select_leads(recording, leads) for recording in recordings]
        notices += [chosen.notice for chosen in selections]
    return list(zip(recordings, selections, strict=True))


def open_set(
    path: Path, choice: Choice, fs: float | None, scratch: Path, tell: Tell, stack: ExitStack
) -> DataSet:
    with doubts_told(path, tell):
        return stack.enter_context(datasets.opened(path, choice, fs, scratch))


@contextmanager
def doubts_told(path: Path, tell: Tell) -> Iterator[list[str]]:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        yield (more := list[str]())
    for notice in filter(None, dict.fromkeys([*(str(doubt.message) for doubt in doubts), *more])):
        tell(f"{path}: {notice}")


def open_ecg(
    path: Path, fs: float | None, leads: list[str] | None, tell: Tell
) -> tuple[Recording, Selection]:
    first, *others = open_all(path, fs, leads, tell)
    if others:
        raise ValueError(
            f"it holds {1 + len(others)} recordings or blocks, and this command takes one"
        )
    return first


def identity(path: Path) -> tuple[int, int]:
    """The same for every link to a file, and every spelling of its name."""
    return path.stat().st_dev, path.stat().st_ino


def files_of(source: Path) -> list[Path]:
    """All that exists of the files of one recording, even of a broken one."""
    with suppress(Exception):  # reading it will report what is wrong
        own = FORMATS[format_of(source)].files(source)
        return list(filter(Path.exists, (*own, *annotation_files(source))))
    return list(filter(Path.exists, (source, source.with_suffix(".dat"))))


def annotation_files(source: Path) -> list[Path]:
    return wfdb_record.annotation_files(source) if by_ending(source) == "wfdb" else []


def identities(sources: Iterable[Path]) -> set[tuple[int, int]]:
    return {identity(path) for source in sources for path in files_of(source)}


def spare(sources: Iterable[Path], output: Path) -> None:
    """Raise if writing `output` would replace a part of one of these recordings."""
    check_free(output, identities(sources), overwrite=True)


def check_free(output: Path, inputs: set[tuple[int, int]], overwrite: bool) -> None:
    if output.exists() and identity(output) in inputs:
        raise ValueError(f"the output {output} is an input; choose another with -o")
    if output.is_dir():
        raise ValueError(f"the output {output} is a folder; name a file")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; --overwrite replaces it")


@contextmanager
def told(source: Path, tell: Tell) -> Iterator[list[Exception]]:
    """What goes wrong is told and put in the list, since the other inputs must still be done."""
    failed: list[Exception] = []
    try:
        yield failed
    except Exception as error:
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        tell(f"error: {source}: {kind}{error}")
        failed.append(error)


def find(inputs: Iterable[Path], skip: Path | None = None, sets: bool = False) -> Found:
    """In folders, it looks for data sets if `sets`, and else for recordings.

    From then on, nothing that the running command writes is more readable than what was found.
    """
    is_wanted = datasets.kind_of if sets else _is_recording
    found: dict[Path, tuple[Path, Path]] = {}
    listed, searched = set(), set()
    for given in inputs:
        if given.is_dir():
            listed |= set(paths := _in_folder(given, skip))
            named = [(path, path.relative_to(given)) for path in paths if is_wanted(path)]
            if not named:
                wanted = "data set" if sets else "recording"
                hint = "; for its data sets, give --axes" * any(map(datasets.kind_of, paths))
                raise ValueError(f"{given} holds no {wanted} of a known format{hint}")
            searched |= {source for source, _ in named}
        else:
            with suppress(OSError):  # reported in its turn, so that the others go on
                given = locate(given)
            named = [(given, Path(given.name))]
        for source, name in named:
            found.setdefault(source.resolve(), (source, name))
    names = dict(found.values())
    # What is a part of a recording, or was made from one of these, is none itself.
    files = {source: files_of(source) for source in names}
    spoken_for = {part for source in names for part in files[source] if part != source}
    ids = {notes.source_id(source) for source in names}
    spoken_for |= {
        x for folder in {p.parent for p in listed} for x in notes.outputs_in(folder, ids)
    }
    others = listed - searched - spoken_for - set(names)
    names = {source: name for source, name in names.items() if source not in searched & spoken_for}
    permissions.add_inputs(path for source in names for path in files[source])
    return Found(names, Counter(path.suffix.lower() or "no ending" for path in others))


def _in_folder(folder: Path, skip: Path | None) -> list[Path]:
    paths = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if name[0] != "." and not (skip and Path(parent, name).resolve() == skip.resolve())
        ]
        paths += [
            Path(parent, name) for name in names if name[0] != "." and not name.endswith(SPANS)
        ]
    return sorted(paths)


def _is_recording(path: Path) -> bool:
    with suppress(OSError):
        if by_ending(path) == "csv" and peek(path).has(FIRST_HEADINGS):
            return False  # what `measure` wrote
    # In a folder, a .txt of no device's layout is far more often a note than a table.
    if by_ending(path) and plain_name(path).suffix.lower() != ".txt":
        return True
    with suppress(OSError):
        return path.is_file() and bool(by_content(path))
    return False


def plan(sources: dict[Path, Path], folder: Path, format_name: str | None) -> list[Task]:
    if format_name not in (None, *WRITTEN):
        raise ValueError(f"unknown format {format_name!r}; choose from {', '.join(WRITTEN)}")
    names = {source: _output_name(source, name, format_name) for source, name in sources.items()}
    # Inputs that share a name keep the folders that tell them apart, or else their old ending.
    for rivals in _clashes(names):
        root = os.path.commonpath([source.resolve().parent for source in rivals])
        for source in rivals:
            names[source] = source.resolve().parent.relative_to(root) / names[source].name
    for rivals in _clashes(names):
        for source in rivals:
            names[source] = with_addition(names[source], f"_{source.suffix[1:]}")
    while clashes := _clashes(names):
        for number, source in enumerate(clashes[0], 1):
            names[source] = with_addition(names[source], f"_{number}")
    return [Task(source, folder / name) for source, name in names.items()]


def labels(sources: dict[Path, Path]) -> list[str]:
    """Each input's name without its ending, or its whole path where that would be ambiguous."""
    names = {source: name.parent / plain_name(name).stem for source, name in sources.items()}
    rivals = {source for group in _clashes(names) for source in group}
    return [(source if source in rivals else name).as_posix() for source, name in names.items()]


def _output_name(source: Path, name: Path, format_name: str | None) -> Path:
    try:
        own = format_of(source)
    except (ValueError, OSError):  # a data set, or what is reported when it is read
        if datasets.kind_of(source):
            return name.with_suffix(f".{format_name}") if format_name else name
        return Path(name.name or "_")
    chosen = format_name or (own if FORMATS[own].write else "wfdb")
    plain = plain_name(name)
    if chosen == "wfdb":
        return name.with_name(re.sub(r"[^-\w]", "_", plain.stem, flags=re.ASCII) + ".hea")
    return name if chosen == by_ending(name) else plain.with_suffix(FORMATS[chosen].suffixes[0])


def _clashes(names: dict[Path, Path]) -> list[list[Path]]:
    """The groups of inputs whose outputs would be one file, where case does not count."""
    keys = {source: str(name).casefold() for source, name in names.items()}
    groups: dict[str, list[Path]] = {k: [] for k, n in Counter(keys.values()).items() if n > 1}
    for source, key in keys.items():
        groups.get(key, []).append(source)
    return list(groups.values())
