"""ecgjax as a layer in PyTorch."""

from importlib.util import find_spec

if not find_spec("torch"):
    raise ModuleNotFoundError("ecgjax.torch needs PyTorch: pip install torch", name="torch")

from ecgjax.torch.layer import Denoise

# Pickles store the class's module, so they must store this public name, which stays stable.
Denoise.__module__ = __name__

__all__ = ["Denoise"]
