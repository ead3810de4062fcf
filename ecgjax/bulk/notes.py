"""The note beside each output, of where it came from and which files are ecgjax's own."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ecgjax.bulk.stamps import Stamps, stamps_of, state_of
from ecgjax.io.atomic import staged

FOLDER = ".ecgjax"
VERSION = 2


def source_id(source: Path) -> str:
    # A hash, since a path may name a patient and outputs get shared.
    return hashlib.sha256(os.fsencode(source.resolve())).hexdigest()


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Note:
    def __init__(self, source: Path, target: Path) -> None:
        self.path, self._source = target.parent / FOLDER / f"{target.name}.json", source_id(source)
        content = _read(self.path)
        self._done = content.get("done")
        # By name, the digests that a file of ours may have.
        self._files = _files(self.path, content) if content.get("source") == self._source else {}

    def owns(self, path: Path) -> bool:
        """Whether ecgjax made this file from this source, and nobody has changed it since."""
        return (
            path.name in self._files and path.is_file() and digest(path) in self._files[path.name]
        )

    def is_done(self, recipe: object, inputs: Stamps) -> bool:
        return bool(self._files) and self._done == self._state(recipe, inputs)

    def expect(self, made: dict[str, str]) -> None:
        """Before files are moved in, so that after a kill both old and new count as ours."""
        self._files |= {name: [*self._files.get(name, ()), new] for name, new in made.items()}
        self._write({})

    def finish(self, made: dict[str, str], recipe: object, inputs: Stamps) -> None:
        self._files |= {name: [new] for name, new in made.items()}
        self._write({"done": self._state(recipe, inputs)})

    @property
    def outputs(self) -> list[Path]:
        return [self.path.parents[1] / name for name in sorted(self._files)]

    def _state(self, recipe: object, inputs: Stamps) -> str:
        return state_of(recipe, inputs | stamps_of(self.outputs))

    def _write(self, more: dict[str, str]) -> None:
        content = {"version": VERSION, "source": self._source, "files": self._files}
        with staged(self.path) as partial:
            partial.write_text(json.dumps(content | more))


def outputs_in(folder: Path, sources: set[str]) -> Iterator[Path]:
    """The files here that were made from one of the sources with these ids."""
    for path in (folder / FOLDER).glob("*.json"):
        if (content := _read(path)).get("source") in sources:
            yield from (folder / name for name in (path.stem, *content.get("files", ())))


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        content = dict(json.loads(path.read_text()))
        return content | {
            "source": str(content.get("source")),
            "files": dict(content.get("files", {})),
        }
    return {}


def _files(path: Path, content: dict[str, Any]) -> dict[str, list[str]]:
    if content.get("version") != 1:
        return content["files"]
    # Version 1 lists no files. Its outputs were written just before a finished note was.
    target, written = path.parents[1] / path.stem, path.stat().st_mtime_ns
    if "done" not in content or not target.exists():
        return {}
    is_wfdb = target.suffix == ".hea"
    figure = target.with_suffix(".png") if is_wfdb else Path(f"{target}.png")
    made = [target, *([target.with_suffix(".dat")] if is_wfdb else [])]
    if figure.exists() and figure.stat().st_mtime_ns >= target.stat().st_mtime_ns:
        made.append(figure)
    return {x.name: [digest(x)] for x in made if x.is_file() and x.stat().st_mtime_ns <= written}
