"""Reading and writing recordings, and selecting their ECG channels."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that saving parameters does not import the
# libraries for file formats.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
