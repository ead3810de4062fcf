"""Running the scans of a function in the form that `forms` chooses."""

from collections.abc import Callable
from typing import Any, TypeVar

from ecgjax.execution.scans.forms import Form, current

T = TypeVar("T")


def with_fused_scans(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)` for one signal, with its scans in the current form."""
    if (form := current()) in (Form.PLAIN, Form.BLOCKS):
        return function(*arguments)
    # This module depends on JAX's internals, so it is imported only on versions that use it.
    from ecgjax.execution.scans import primitive

    return primitive.call(form, function, *arguments)
