"""Bringing one task's files into the output folder, whole, and in the place of nobody else's."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ecgjax.bulk.locks import locked
from ecgjax.bulk.notes import Note, digest
from ecgjax.bulk.stamps import Stamps, check_unchanged
from ecgjax.bulk.tasks import identity
from ecgjax.io import atomic, permissions


@dataclass
class Delivery:
    """The caller holds the lock on `target`."""

    target: Path
    note: Note
    stamps: Stamps  # of the task's input, from before it was read
    inputs: set[tuple[int, int]]  # the identities of all the run's input files
    targets: set[Path]  # of all the run's tasks
    overwrite: bool
    made: dict[str, str] = field(default_factory=dict)  # the digests of what was delivered, by name

    @contextmanager
    def staged(self, outputs: list[Path]) -> Iterator[Path]:
        """A folder to write the outputs in, with all that goes with them. They then move in."""
        self._claim(outputs)  # before the work, as far as the files are known
        for path in (self.target, self.note.path):
            atomic.Leftovers().remove(path)
        prefix, folder = atomic.scratch_prefix(self.target), self.target.parent
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as scratch:
            yield Path(scratch)
            with ExitStack() as stack:
                for part in set(outputs) - {self.target}:  # it may be another run's target
                    stack.enter_context(locked(part))
                self._move_in(Path(scratch), outputs)

    def _move_in(self, scratch: Path, outputs: list[Path]) -> None:
        for path in scratch.iterdir():
            atomic.sync(path)
            self.made[path.name] = digest(path)
        check_unchanged(self.stamps)
        paths = [self.target.with_name(name) for name in self.made]
        replaced = self._claim(paths)
        for path in paths:
            permissions.apply(scratch / path.name, path)
        self.note.expect(self.made)
        # A header goes out first and comes in last, so that it never describes other samples.
        for path in replaced.intersection(outputs) if len(paths) > 1 else ():
            path.unlink(missing_ok=True)
        for path in sorted(paths, key=outputs.__contains__):
            atomic.move(scratch / path.name, path, self.overwrite or path in replaced)

    def _claim(self, paths: Iterable[Path]) -> set[Path]:
        """Those that exist. Raise if one is an input, or a file that is not ours to replace."""
        existing = set()
        for path in paths:
            if path != self.target and path in self.targets:
                raise ValueError(f"{path} is also another input's output; give them a run each")
            if not os.path.lexists(path):
                continue
            if path.exists() and identity(path) in self.inputs:
                raise ValueError(f"its output {path} is an input; choose another folder with -o")
            if not (self.overwrite or self.note.owns(path)):
                raise ValueError(
                    f"{path} exists, and was not made from it or has been changed since; "
                    "--overwrite replaces it"
                )
            existing.add(path)
        return existing
