"""Model-based Bayesian ECG denoising in JAX. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecgjax.api import analyze as analyze
    from ecgjax.api import apply as apply
    from ecgjax.api import denoise as denoise
    from ecgjax.api import detect_peaks as detect_peaks
    from ecgjax.api import fit as fit
    from ecgjax.api import quality as quality
    from ecgjax.results import Model as Model
    from ecgjax.results import Result as Result
    from ecgjax.status import SignalWarning as SignalWarning
    from ecgjax.status import Status as Status
    from ecgjax.stored import default_params as default_params
    from ecgjax.stored import load_params as load_params
    from ecgjax.stored import save_params as save_params
    from ecgjax.streaming import Stream as Stream
    from ecgjax.tuning import tune as tune

# Loaded on first use, so that `ecgjax --help` need not wait for JAX.
_HOMES = {
    "analyze": "api",
    "apply": "api",
    "denoise": "api",
    "detect_peaks": "api",
    "fit": "api",
    "quality": "api",
    "Model": "results",
    "Result": "results",
    "SignalWarning": "status",
    "Status": "status",
    "default_params": "stored",
    "load_params": "stored",
    "save_params": "stored",
    "Stream": "streaming",
    "tune": "tuning",
}
_MODULES = ("evaluation", "filters", "io")
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"ecgjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ecgjax' has no attribute {name!r}")
    return getattr(import_module(f"ecgjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES]
