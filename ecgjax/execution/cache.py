"""A disk cache of compiled programs, so that a later process neither traces nor compiles them.

A program is machine code, so a file is loaded only if no other user could have written it. Any
failure of the cache is logged, and the program is then compiled as usual.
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
PROGRAM_FILE = re.compile(r"[0-9a-f]{64}(\.\w+\.partial)?")
DIGEST_BYTES = 32

_log = logging.getLogger(__name__)


class _ExternalFunctionError(Exception):
    """The function is defined outside the package, so the cache key would not cover its code."""


@contextmanager
def _logging_failure(action: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.info("Could not %s the cache of programs", action, exc_info=True)


def path_of(*what: Any) -> Path | None:
    """Return the cache file for the program that `what` describes, or None to skip the cache."""
    with _logging_failure("open"), suppress(_ExternalFunctionError):
        # If the package's files have changed since the import, their hashes no longer describe the
        # code that this process runs.
        if (folder := _folder()) and _stamps() == _STAMPS_AT_IMPORT:
            settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
            key = _installation(), _machine(), repr(settings), _stable_description(what)
            return folder / hashlib.sha256(repr(key).encode()).hexdigest()
    return None


def load(path: Path) -> Compiled | None:
    """Return the program stored at `path`, or None if the file is missing, unsafe or damaged."""
    with _logging_failure("read from"), suppress(FileNotFoundError), path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(f"another user could have written {path}")
        digest, content = file.read(DIGEST_BYTES), file.read(MAX_BYTES)
        if digest != _digest(path, content):
            raise ValueError(f"{path} is damaged")
        with suppress(OSError):
            os.utime(path)  # `_trim` deletes the least recently used files first
        return _deserialise(content)
    return None


def save(path: Path, program: Compiled) -> None:
    """Write the program atomically, and then trim the cache to `MAX_BYTES`."""
    with _logging_failure("write to"):
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        placement = devices[0].platform, [device.id for device in devices]
        content = pickle.dumps((_serialiser().serialize(program), *placement))
        handle, temporary = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(temporary, path)
        finally:
            Path(temporary).unlink(missing_ok=True)
            _trim(path.parent)


def _deserialise(content: bytes) -> Compiled:
    (code, inputs, outputs), platform, ids = pickle.loads(content)
    # A process with a GPU may also run programs on its CPU. Both platforms number their devices
    # from zero, so the IDs are looked up within the stored platform.
    devices = {device.id: device for device in jax.local_devices(backend=platform)}
    used = [devices[number] for number in ids]
    return _serialiser().deserialize_and_load(code, inputs, outputs, used[0].client, used)


def _serialiser() -> Any:
    """Import JAX's serialiser on demand, so that a JAX without it loses only the cache."""
    return import_module("jax.experimental.serialize_executable")


def _digest(path: Path, content: bytes) -> bytes:
    """Return a checksum of the file's name and content, so that a swapped file is detected too."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _folder() -> Path | None:
    """Create and return this user's cache folder, or return None if there is none to use."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in OFF:
        return None
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ecgjax")
    # Users who share one cache location each get their own folder in it.
    user = os.getuid() if hasattr(os, "getuid") else os.getlogin()
    folder = Path(chosen or default).expanduser() / f"programs-{user}"
    if not hasattr(os, "getuid") and not folder.resolve().is_relative_to(Path.home().resolve()):
        return None
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError(f"another user could write to {folder}")
    return folder


def _is_private(status: os.stat_result) -> bool:
    # Windows reports no owner, so `_folder` accepts only a folder below the user's home.
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    """Delete the least recently used programs until the rest fit in `MAX_BYTES`."""
    files = {path: path.stat() for path in folder.iterdir() if PROGRAM_FILE.fullmatch(path.name)}
    total_bytes = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
        total_bytes += files[path].st_size
        if total_bytes > MAX_BYTES:
            path.unlink(missing_ok=True)


def _stable_description(value: Any) -> Any:
    """Describe a value for the cache key, in a way that is the same in every process.

    A function is described by its name. The key covers only this package's code, so any other
    function, and any lambda or local function, raises `_ExternalFunctionError`.
    """
    if isinstance(value, tuple):
        return [*map(_stable_description, value)]
    if isinstance(value, partial):
        return _stable_description((value.func, value.args, tuple(value.keywords.items())))
    if isinstance(value, np.dtype):  # equal dtypes can differ in their repr
        return str(value)
    if not callable(value):
        return repr(value)
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<object>')}"
    if not name.startswith("ecgjax.") or "<" in name:
        raise _ExternalFunctionError(name)
    return name


def _stamps() -> dict[Path, tuple[int, int]]:
    """Return the size and modification time of each of the package's code and data files."""
    files = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".npz", ".json"))
    return {
        path: (status.st_size, status.st_mtime_ns) for path in files for status in [path.stat()]
    }


@cache
def _installation() -> list[str]:
    """Return the versions of Python and the libraries, and a hash of each file of the package."""
    if Path(__file__).suffix != ".py" or not _STAMPS_AT_IMPORT:
        raise FileNotFoundError("the package's source is not at hand")
    files = [
        f"{path.relative_to(PACKAGE)} {hashlib.sha256(path.read_bytes()).hexdigest()}"
        for path in _STAMPS_AT_IMPORT
    ]
    return [sys.version, *map(metadata.version, ("jax", "jaxlib", "numpy", "optax")), *files]


@cache
def _machine() -> list[Any]:
    """Describe the operating system, the processor and the devices, for the cache key.

    A program is compiled for one processor's instruction set, and several machines may share a home
    folder.
    """
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        first = ""
    processor = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", first)
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    return [platform.system(), platform.machine(), processor or platform.node(), devices]


_STAMPS_AT_IMPORT = _stamps()
