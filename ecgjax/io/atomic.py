"""Files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def scratch_prefix(path: Path) -> str:
    return f".partial.{path.name}."


@contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a place to write `path`, and any files that go with it, then move them all in.

    `path` goes last. It is the file that readers open, so they never meet it without the others.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix(path), dir=path.parent) as folder:
        yield Path(folder, path.name)
        files = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
        for file in files:
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        if len(files) > 1:
            path.unlink(missing_ok=True)
        for file in files:
            file.replace(path.with_name(file.name))
