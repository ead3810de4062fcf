"""Moving one task's finished files into the output folder without replacing unrelated files."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ecgjax.bulk.locks import locked
from ecgjax.bulk.manifests import Manifest, digest
from ecgjax.bulk.stamps import Stamps, check_unchanged
from ecgjax.bulk.tasks import file_id
from ecgjax.io import atomic, permissions


@dataclass
class Delivery:
    """The writing of one task's outputs. The caller must hold the lock on `target`."""

    target: Path
    manifest: Manifest
    stamps: Stamps  # of the task's input files, taken before they were read
    inputs: set[tuple[int, int]]  # the `file_id` of every input file of the run
    targets: set[Path]  # the targets of all tasks of the run
    overwrite: bool
    digests: dict[str, str] = field(default_factory=dict)  # of the written files, by file name

    @contextmanager
    def staged(self, outputs: list[Path]) -> Iterator[Path]:
        """Yield a scratch folder to write in, and then move its files into the output folder.

        `outputs` are the final paths of the main files. Any other file in the scratch folder, such
        as a WFDB signal file or a figure, is moved with them.
        """
        self._claim(outputs)  # fail early, for the paths that are known before the work
        for path in (self.target, self.manifest.path):
            atomic.Leftovers().remove(path)
        prefix, folder = atomic.scratch_prefix(self.target), self.target.parent
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as scratch:
            yield Path(scratch)
            with ExitStack() as stack:
                # An output such as NAME_part2 may be the target of another run, so lock it too.
                for part in set(outputs) - {self.target}:
                    stack.enter_context(locked(part))
                self._move_in(Path(scratch), outputs)

    def _move_in(self, scratch: Path, outputs: list[Path]) -> None:
        """Check the files in `scratch`, record them in the manifest, and move them into place."""
        for path in scratch.iterdir():
            atomic.sync(path)
            self.digests[path.name] = digest(path)
        check_unchanged(self.stamps)
        paths = [self.target.with_name(name) for name in self.digests]
        replaced = self._claim(paths)
        for path in paths:
            permissions.apply(scratch / path.name, path)
        self.manifest.expect(self.digests)
        # Remove the old main files first and move the new ones in last, so that a WFDB header
        # never lies beside a signal file that it does not describe.
        for path in replaced.intersection(outputs) if len(paths) > 1 else ():
            path.unlink(missing_ok=True)
        for path in sorted(paths, key=outputs.__contains__):
            atomic.move(scratch / path.name, path, self.overwrite or path in replaced)

    def _claim(self, paths: Iterable[Path]) -> set[Path]:
        """Check that these paths may be written, and return those that exist already.

        Raises:
            ValueError: If a path is an input or another task's target. Without `overwrite`, also if
                it exists and is not an unmodified output from the same input.
        """
        existing = set()
        for path in paths:
            if path != self.target and path in self.targets:
                raise ValueError(f"{path} is also another input's output; give them a run each")
            if not os.path.lexists(path):
                continue
            if path.exists() and file_id(path) in self.inputs:
                raise ValueError(f"its output {path} is an input; choose another folder with -o")
            if not (self.overwrite or self.manifest.owns(path)):
                raise ValueError(
                    f"{path} exists, and was not made from it or has been changed since; "
                    "--overwrite replaces it"
                )
            existing.add(path)
        return existing
