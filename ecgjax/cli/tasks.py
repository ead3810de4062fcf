"""Which input becomes which output in a bulk run, such that nothing is overwritten or lost."""

import glob
import hashlib
import json
import os
import re
import shutil
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ecgjax.cli.common import say
from ecgjax.io.atomic import scratch_prefix, staged
from ecgjax.io.formats import FORMATS, format_of, locate, read
from ecgjax.io.leads import Selection, select_leads
from ecgjax.io.recording import Recording

JOURNAL = ".ecgjax"  # a folder beside the outputs, with a note of where each came from
JOURNAL_VERSION = 1
FIGURE, SPANS = ".png", ".quality.csv"


@dataclass(frozen=True)
class Task:
    source: Path
    target: Path
    extras: tuple[str, ...] = ()  # the endings of what is written beside the target

    def beside(self, ending: str) -> Path:
        return Path(f"{self.target.with_suffix('') if self._is_wfdb else self.target}{ending}")

    def outputs(self) -> list[Path]:
        signal_file = [self.target.with_suffix(".dat")] if self._is_wfdb else []
        return [self.target, *signal_file, *map(self.beside, self.extras)]

    def is_done(self, settings: object) -> bool:
        exist = all(path.exists() for path in self.outputs())
        return exist and self._read_note() == self._note(settings)

    def begin(self, inputs: set[tuple[int, int]], overwrite: bool) -> None:
        """Claim the outputs, or raise if they are an input or someone else's files."""
        ours = self._read_note().get("source") == self._source_id
        for path in filter(Path.exists, self.outputs()):
            if identity(path) in inputs:
                raise ValueError(f"its output {path} is an input; choose another folder with -o")
            if not (ours or overwrite):
                raise ValueError(f"{path} exists and was not made from it; --overwrite replaces it")
        for path in (self.target, self.beside(FIGURE), self.beside(SPANS), self._note_path):
            for left_by_a_kill in path.parent.glob(f"{glob.escape(scratch_prefix(path))}{'?' * 8}"):
                shutil.rmtree(left_by_a_kill)
        self._write_note({"version": JOURNAL_VERSION, "source": self._source_id})

    def finish(self, settings: object) -> None:
        self._write_note(self._note(settings))

    @property
    def _is_wfdb(self) -> bool:
        return self.target.suffix == ".hea"

    @property
    def _source_id(self) -> str:
        # A hash, since a path may name a patient and outputs get shared.
        return hashlib.sha256(os.fsencode(self.source.resolve())).hexdigest()

    @property
    def _note_path(self) -> Path:
        return self.target.parent / JOURNAL / f"{self.target.name}.json"

    def _note(self, settings: object) -> dict[str, object]:
        stamps = [path.stat() for path in (*files_of(self.source), *self.outputs())]
        state = repr((settings, [(stamp.st_size, stamp.st_mtime_ns) for stamp in stamps]))
        done = hashlib.sha256(state.encode()).hexdigest()
        return {"version": JOURNAL_VERSION, "source": self._source_id, "done": done}

    def _read_note(self) -> dict[str, object]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._note_path.read_text()))
        return {}

    def _write_note(self, note: dict[str, object]) -> None:
        with staged(self._note_path) as partial:
            partial.write_text(json.dumps(note))


def open_ecg(path: Path, fs: float | None, leads: list[str] | None) -> tuple[Recording, Selection]:
    """Read a recording and choose its leads, telling the user of anything that was in doubt."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        recording = read(path, fs=fs)
    selection = select_leads(recording, leads)
    for notice in filter(None, (*(str(doubt.message) for doubt in doubts), selection.notice)):
        say(f"{path}: {notice}")
    return recording, selection


def identity(path: Path) -> tuple[int, int]:
    """The same for every link to a file, and every spelling of its name."""
    return path.stat().st_dev, path.stat().st_ino


def files_of(source: Path) -> list[Path]:
    """All that exists of the files of one recording, even of a broken one."""
    with suppress(Exception):  # reading it will report what is wrong
        return list(filter(Path.exists, FORMATS[format_of(source)].files(source)))
    return list(filter(Path.exists, (source, source.with_suffix(".dat"))))


def spare(sources: Iterable[Path], output: Path) -> None:
    """Raise if writing `output` would replace a part of one of these recordings."""
    inputs = {identity(path) for source in sources for path in files_of(source)}
    if output.exists() and identity(output) in inputs:
        raise ValueError(f"the output {output} is an input; choose another with -o")


def find(inputs: Iterable[Path], skip: Path | None = None) -> dict[Path, Path]:
    """Each recording once, with its name: its path below the folder that it was found in."""
    found: dict[Path, tuple[Path, Path]] = {}
    for given in inputs:
        if given.is_dir():
            named = [(source, source.relative_to(given)) for source in _in_folder(given, skip)]
            if not named:
                raise ValueError(f"{given} holds no recording of a known format")
        else:
            with suppress(OSError):  # reported in its turn, so that the others go on
                given = locate(given)
            named = [(given, Path(given.name))]
        for source, name in named:
            found.setdefault(source.resolve(), (source, name))
    return dict(found.values())


def _in_folder(folder: Path, skip: Path | None) -> list[Path]:
    suffixes = {suffix for known in FORMATS.values() for suffix in known.suffixes}
    suffixes.remove(".txt")  # in a folder, far more often a note than a table
    sources = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if name[0] != "." and not (skip and Path(parent, name).resolve() == skip.resolve())
        ]
        paths = (
            Path(parent, name) for name in names if name[0] != "." and not name.endswith(SPANS)
        )
        sources += [path for path in paths if path.suffix.lower() in suffixes]
    parts = {part for source in sources for part in files_of(source) if part != source}
    return sorted(set(sources) - parts)


def plan(
    inputs: Sequence[Path], folder: Path, format_name: str | None, extras: tuple[str, ...]
) -> list[Task]:
    writable = [name for name, known in FORMATS.items() if known.write]
    if format_name not in (None, *writable):
        raise ValueError(f"unknown format {format_name!r}; choose from {', '.join(writable)}")
    names = {
        source: _output_name(name, format_name) for source, name in find(inputs, folder).items()
    }
    # Inputs that share a name keep the folders that tell them apart, or else their old ending.
    for rivals in _clashes(names):
        root = os.path.commonpath([source.resolve().parent for source in rivals])
        for source in rivals:
            names[source] = source.resolve().parent.relative_to(root) / names[source].name
    for rivals in _clashes(names):
        for source in rivals:
            names[source] = names[source].with_stem(f"{names[source].stem}_{source.suffix[1:]}")
    while clashes := _clashes(names):
        for number, source in enumerate(clashes[0], 1):
            names[source] = names[source].with_stem(f"{names[source].stem}_{number}")
    return [Task(source, folder / name, extras) for source, name in names.items()]


def _output_name(name: Path, format_name: str | None) -> Path:
    try:
        own = format_of(name)
    except ValueError:  # reported when it is read
        return Path(name.name or "_")
    chosen = format_name or (own if FORMATS[own].write else "wfdb")
    if chosen == "wfdb":
        return name.with_name(re.sub(r"[^-\w]", "_", name.stem, flags=re.ASCII) + ".hea")
    return name if chosen == own else name.with_suffix(FORMATS[chosen].suffixes[0])


def _clashes(names: dict[Path, Path]) -> list[list[Path]]:
    """The groups of inputs whose outputs would be one file, where case does not count."""
    keys = {source: str(name).casefold() for source, name in names.items()}
    groups: dict[str, list[Path]] = {k: [] for k, n in Counter(keys.values()).items() if n > 1}
    for source, key in keys.items():
        groups.get(key, []).append(source)
    return list(groups.values())
