"""ecgjax as a layer in PyTorch."""

from importlib.util import find_spec

if not find_spec("torch"):
    raise ModuleNotFoundError("ecgjax.torch needs PyTorch: pip install torch", name="torch")

from ecgjax.torch.layer import Denoise

Denoise.__module__ = __name__  # pickles name it, and this is the name that stays

__all__ = ["Denoise"]
