"""Recordings in files: one module per format."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecgjax.io.formats import read, write
    from ecgjax.io.leads import select_leads
    from ecgjax.io.recording import Annotation, Channel, Recording

__all__ = ["Annotation", "Channel", "Recording", "read", "select_leads", "write"]

# Loaded on first use, so that saving parameters through `atomic` loads no file library.
_HOMES = {"read": "formats", "write": "formats", "select_leads": "leads"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ecgjax.io' has no attribute {name!r}")
    return getattr(import_module(f"ecgjax.io.{_HOMES.get(name, 'recording')}"), name)


def __dir__() -> list[str]:
    return __all__
