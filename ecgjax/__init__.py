"""Model-based Bayesian ECG denoising in JAX. Research software, not a medical device."""

import lazy_loader

from ecgjax.execution import forks as _forks  # noqa: F401  (it must see every fork from here on)

# The names of __init__.pyi are loaded on first use, so that `ecgjax --help` need not wait for JAX.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("evaluation", "filters", "io", "torch")]


def __dir__() -> list[str]:
    return [name for name in _names if name != "torch"]  # which may not be installed
