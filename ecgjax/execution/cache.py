"""Compiled programs on disk, so that the next process neither traces nor compiles them.

A program is machine code, so only a file that this user alone could have written is loaded.
Whatever else is wrong with the cache costs the time of compiling, and is logged.
"""

import hashlib
import logging
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

VARIABLE, OFF = "ECGJAX_CACHE", ("off", "0", "false", "no", "none")
MAX_BYTES = 256 * 2**20
PACKAGE = Path(__file__).parents[1]
OWN_FILE = re.compile(r"[0-9a-f]{64}(\.\w+\.partial)?")
DIGEST_BYTES = 32

_log = logging.getLogger(__name__)


class _NotOursError(Exception):
    """A function from outside the package, whose code the key would not cover."""


@contextmanager
def _logging_failure(action: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.info("Could not %s the cache of programs", action, exc_info=True)


def path_of(*what: Any) -> Path | None:
    """Where the program that `what` describes belongs, or None if it is not to be kept."""
    with _logging_failure("open"), suppress(_NotOursError):
        # Once the package's files change, they no longer say what this process runs.
        if (folder := _folder()) and _stamps() == _STAMPS_AT_IMPORT:
            settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
            key = _installation(), _machine(), repr(settings), _described(what)
            return folder / hashlib.sha256(repr(key).encode()).hexdigest()
    return None


def load(path: Path) -> Compiled | None:
    with _logging_failure("read from"), suppress(FileNotFoundError), path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(f"another user could have written {path}")
        digest, content = file.read(DIGEST_BYTES), file.read(MAX_BYTES)
        if digest != _digest(path, content):
            raise ValueError(f"{path} is damaged")
        with suppress(OSError):
            os.utime(path)  # the least recently used go first
        return _program(content)
    return None


def save(path: Path, program: Compiled) -> None:
    with _logging_failure("write to"):
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        place = devices[0].platform, [device.id for device in devices]
        content = pickle.dumps((_serialising().serialize(program), *place))
        handle, draft = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
            _trim(path.parent)


def _program(content: bytes) -> Compiled:
    (code, inputs, outputs), platform, ids = pickle.loads(content)
    # A process with a GPU may also run programs on its CPU, and the two number their devices alike.
    devices = {device.id: device for device in jax.local_devices(backend=platform)}
    used = [devices[number] for number in ids]
    return _serialising().deserialize_and_load(code, inputs, outputs, used[0].client, used)


def _serialising() -> Any:
    """Imported late, so that a JAX without it loses only the cache."""
    return import_module("jax.experimental.serialize_executable")


def _digest(path: Path, content: bytes) -> bytes:
    """Of the name too, so that one program cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in OFF:
        return None
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ecgjax")
    # Users who are given the same place each get a folder in it.
    user = os.getuid() if hasattr(os, "getuid") else os.getlogin()
    folder = Path(chosen or default).expanduser() / f"programs-{user}"
    if not hasattr(os, "getuid") and not folder.resolve().is_relative_to(Path.home().resolve()):
        return None
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError(f"another user could write to {folder}")
    return folder


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows shows no owner, so only the user's own folder is used
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    files = {path: path.stat() for path in folder.iterdir() if OWN_FILE.fullmatch(path.name)}
    held = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
        held += files[path].st_size
        if held > MAX_BYTES:
            path.unlink(missing_ok=True)


def _described(value: Any) -> Any:
    """The same in every process. Only this package's code is in the key, so no other is kept."""
    if isinstance(value, tuple):
        return [*map(_described, value)]
    if isinstance(value, partial):
        return _described((value.func, value.args, tuple(value.keywords.items())))
    if isinstance(value, np.dtype):  # equal ones differ in their repr
        return str(value)
    if not callable(value):
        return repr(value)
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<object>')}"
    if not name.startswith("ecgjax.") or "<" in name:
        raise _NotOursError(name)
    return name


def _stamps() -> dict[Path, tuple[int, int]]:
    files = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".npz", ".json"))
    return {
        path: (status.st_size, status.st_mtime_ns) for path in files for status in [path.stat()]
    }


@cache
def _installation() -> list[str]:
    if Path(__file__).suffix != ".py" or not _STAMPS_AT_IMPORT:
        raise FileNotFoundError("the package's source is not at hand")
    files = [
        f"{path.relative_to(PACKAGE)} {hashlib.sha256(path.read_bytes()).hexdigest()}"
        for path in _STAMPS_AT_IMPORT
    ]
    return [sys.version, *map(metadata.version, ("jax", "jaxlib", "numpy", "optax")), *files]


@cache
def _machine() -> list[Any]:
    """A program is compiled for one processor's instructions, and a home folder may be shared."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        first = ""
    processor = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", first)
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    return [platform.system(), platform.machine(), processor or platform.node(), devices]


_STAMPS_AT_IMPORT = _stamps()
