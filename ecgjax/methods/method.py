"""A method as a value: a name, an algorithm and its parameters."""

from collections.abc import Callable
from typing import Any, Self

import jax
from jaxtyping import ArrayLike

from ecgjax.methods import own
from ecgjax.methods.base import Algorithm, Filtered
from ecgjax.methods.leads import Lead


@jax.tree_util.register_pytree_node_class
class Method:
    """A filter of one lead that can be passed wherever the name of a method can.

    It is a pytree whose leaves are its parameters.

    Args:
        name: The name that tables and messages show.
        run: A pure JAX function `run(params, lead)` of the parameters and a `Lead`. It returns the
            denoised samples in the shape and on the scale of `lead.samples`, or a `Filtered`.
        params: Any pytree of numbers and arrays.

    Examples:
        >>> import ecgjax
        >>> def shrink(share, lead):
        ...     return lead.template + share * (lead.samples - lead.template)
        >>> signals = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> ecgjax.denoise(signals, 128, ecgjax.Method("shrink", shrink, 0.5)).shape
        (4, 3840)
    """

    def __init__(
        self, name: str, run: Callable[[Any, Lead], ArrayLike | Filtered], params: Any = None
    ) -> None:
        if not isinstance(name, str) or not name or not callable(run):
            raise TypeError("Method takes a name, a function run(params, lead), and the params")
        self._name, self._params = name, params
        self._algorithm = own.algorithm(own.Function(name, run))

    @staticmethod
    def named(name: str) -> "Method":
        """Return a built-in method with its default parameters.

        Args:
            name: Its name, such as "eks", or "auto".
        """
        from ecgjax.methods import AUTO, METHODS  # imported here to avoid a circular import

        if not isinstance(name, str) or name not in ("auto", *METHODS):
            raise ValueError(
                f"unknown method {name!r}; choose from auto, {', '.join(METHODS)}, "
                "or pass an ecgjax.Method"
            )
        return METHODS[AUTO if name == "auto" else name]

    @property
    def name(self) -> str:
        """The method's name."""
        return self._name

    @property
    def params(self) -> Any:
        """The method's parameters."""
        return self._params

    def with_params(self, params: Any) -> Self:
        """Return the same filter with other parameters, which needs no new compilation.

        Args:
            params: A pytree with the structure and the shapes of the present one.
        """
        return self.tree_unflatten(self.tree_flatten()[1], [params])

    def tree_flatten(self) -> tuple[list[Any], tuple[str, Algorithm]]:
        return [self._params], (self._name, self._algorithm)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, Algorithm], children: Any) -> Self:
        method = object.__new__(cls)
        (method._name, method._algorithm), (method._params,) = static, children
        return method

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(apply := self._algorithm.apply, own.Apply):
            return Method, (self._name, apply.function.run, self._params)
        return _built_in_again, (self._name, self._params)

    def __repr__(self) -> str:
        return f"Method({self._name!r}, params={self._params!r})"


def built_in(algorithm: Algorithm, params: Any) -> Method:
    return Method.tree_unflatten((params.method, algorithm), [params])


def _built_in_again(name: str, params: Any) -> Method:
    """Rebuild a pickled built-in method. Pickles refer to this function by its name."""
    return Method.named(name).with_params(params)


def is_built_in(method: Method) -> bool:
    return not isinstance(method._algorithm.apply, own.Apply)


def algorithm_of(method: Method) -> Algorithm:
    return method._algorithm
