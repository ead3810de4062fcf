"""The manifest of each output: a JSON file that records its source and the files written.

Manifests lie in the folder `.ecgjax` beside the outputs. With them, a rerun skips finished tasks
and tells its own earlier outputs from files that the user has created or edited.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ecgjax.bulk.stamps import Stamps, fingerprint, stamps_of
from ecgjax.io.atomic import staged

FOLDER = ".ecgjax"
VERSION = 2  # of the manifest's format


def source_id(source: Path) -> str:
    """Return a hash of the source's path."""
    # The path itself is not stored, because it may name a patient and outputs get shared.
    return hashlib.sha256(os.fsencode(source.resolve())).hexdigest()


def digest(path: Path) -> str:
    """Return the SHA-256 hash of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Manifest:
    """The manifest of one task. A stored manifest of a different source counts as empty."""

    def __init__(self, source: Path, target: Path) -> None:
        self.path, self._source = target.parent / FOLDER / f"{target.name}.json", source_id(source)
        content = _read(self.path)
        self._done = content.get("done")
        # For each output file's name, the digests that show it to be unmodified.
        self._files = _files(self.path, content) if content.get("source") == self._source else {}

    def owns(self, path: Path) -> bool:
        """Return whether ecgjax made this file from this source, and it is unchanged since."""
        return (
            path.name in self._files and path.is_file() and digest(path) in self._files[path.name]
        )

    def is_done(self, settings: object, inputs: Stamps) -> bool:
        """Return whether the task was finished with these settings, and no file has changed."""
        return bool(self._files) and self._done == self._fingerprint(settings, inputs)

    def expect(self, made: dict[str, str]) -> None:
        """Add the digests of new files, by name, before the files are moved into place.

        The old digests are kept, so after a kill `owns` accepts either version of a file.
        """
        self._files |= {name: [*self._files.get(name, ()), new] for name, new in made.items()}
        self._write({})

    def finish(self, made: dict[str, str], settings: object, inputs: Stamps) -> None:
        """Keep only the new digests of the files in `made`, and mark the task as done."""
        self._files |= {name: [new] for name, new in made.items()}
        self._write({"done": self._fingerprint(settings, inputs)})

    @property
    def outputs(self) -> list[Path]:
        return [self.path.parents[1] / name for name in sorted(self._files)]

    def _fingerprint(self, settings: object, inputs: Stamps) -> str:
        return fingerprint(settings, inputs | stamps_of(self.outputs))

    def _write(self, extra: dict[str, str]) -> None:
        content = {"version": VERSION, "source": self._source, "files": self._files}
        with staged(self.path) as partial:
            partial.write_text(json.dumps(content | extra))


def outputs_in(folder: Path, sources: set[str]) -> Iterator[Path]:
    """Yield the files in `folder` that were made from a source whose id is in `sources`."""
    for path in (folder / FOLDER).glob("*.json"):
        if (content := _read(path)).get("source") in sources:
            yield from (folder / name for name in (path.stem, *content.get("files", ())))


def _read(path: Path) -> dict[str, Any]:
    """Return the content of a manifest, or an empty dict if it is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        content = dict(json.loads(path.read_text()))
        return content | {
            "source": str(content.get("source")),
            "files": dict(content.get("files", {})),
        }
    return {}


def _files(path: Path, content: dict[str, Any]) -> dict[str, list[str]]:
    """Return a manifest's accepted digests by file name, inferring them for version 1."""
    if content.get("version") != 1:
        return content["files"]
    # Version 1 lists no files. Its outputs were written just before it was marked as done, so a
    # file that is newer than the manifest has been changed since.
    target, written = path.parents[1] / path.stem, path.stat().st_mtime_ns
    if "done" not in content or not target.exists():
        return {}
    is_wfdb = target.suffix == ".hea"
    figure = target.with_suffix(".png") if is_wfdb else Path(f"{target}.png")
    made = [target, *([target.with_suffix(".dat")] if is_wfdb else [])]
    if figure.exists() and figure.stat().st_mtime_ns >= target.stat().st_mtime_ns:
        made.append(figure)
    return {x.name: [digest(x)] for x in made if x.is_file() and x.stat().st_mtime_ns <= written}
