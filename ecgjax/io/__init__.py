"""Recordings in files."""

import lazy_loader

# The names in __init__.pyi load on first use, so that saving parameters loads no file library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
