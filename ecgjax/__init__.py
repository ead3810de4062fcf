"""Model-based Bayesian ECG denoising in JAX. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecgjax.execution import forks as _forks  # noqa: F401  (it must see every fork from here on)

if TYPE_CHECKING:
    from ecgjax.api.adapting import adapt as adapt
    from ecgjax.api.functions import analyze as analyze
    from ecgjax.api.functions import apply as apply
    from ecgjax.api.functions import denoise as denoise
    from ecgjax.api.functions import detect_peaks as detect_peaks
    from ecgjax.api.functions import fit as fit
    from ecgjax.api.functions import quality as quality
    from ecgjax.api.intervals import Intervals as Intervals
    from ecgjax.api.intervals import intervals as intervals
    from ecgjax.api.median_beat import MedianBeat as MedianBeat
    from ecgjax.api.median_beat import median_beat as median_beat
    from ecgjax.api.results import Model as Model
    from ecgjax.api.results import Result as Result
    from ecgjax.api.stored import default_params as default_params
    from ecgjax.api.stored import load_params as load_params
    from ecgjax.api.stored import save_params as save_params
    from ecgjax.api.streaming import Stream as Stream
    from ecgjax.api.tuning import tune as tune
    from ecgjax.api.waves import Waves as Waves
    from ecgjax.api.waves import delineate as delineate
    from ecgjax.methods.base import Filtered as Filtered
    from ecgjax.methods.leads import Lead as Lead
    from ecgjax.methods.method import Method as Method
    from ecgjax.methods.status import SignalWarning as SignalWarning
    from ecgjax.methods.status import Status as Status
    from ecgjax.model.kinds import Beat as Beat

# Loaded on first use, so that `ecgjax --help` need not wait for JAX.
_HOMES = {
    "adapt": "api.adapting",
    "analyze": "api.functions",
    "apply": "api.functions",
    "denoise": "api.functions",
    "detect_peaks": "api.functions",
    "fit": "api.functions",
    "quality": "api.functions",
    "Model": "api.results",
    "Result": "api.results",
    "Filtered": "methods.base",
    "Lead": "methods.leads",
    "Method": "methods.method",
    "SignalWarning": "methods.status",
    "Status": "methods.status",
    "default_params": "api.stored",
    "load_params": "api.stored",
    "save_params": "api.stored",
    "Stream": "api.streaming",
    "tune": "api.tuning",
    "Waves": "api.waves",
    "delineate": "api.waves",
    "Beat": "model.kinds",
    "Intervals": "api.intervals",
    "intervals": "api.intervals",
    "MedianBeat": "api.median_beat",
    "median_beat": "api.median_beat",
}
_MODULES = ("evaluation", "filters", "io", "torch")
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"ecgjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ecgjax' has no attribute {name!r}")
    return getattr(import_module(f"ecgjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES[:-1]]  # what lists and loads them all must not need PyTorch
