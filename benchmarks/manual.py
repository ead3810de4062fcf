"""Two filters written as a user would write them, following docs/own-methods.md."""

import re
from functools import partial
from pathlib import Path

import jax

import ecgjax
from ecgjax.filters import diff_ekf, smoother

MANUAL = Path(__file__).parents[1] / "docs" / "own-methods.md"


def own_method() -> ecgjax.Method:
    """Return the filter with a learned λ, by running the first example of docs/own-methods.md."""
    names = {}
    page = MANUAL.read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return names["mine"]


def departures(module, params, levels, inputs):
    """Run a Kalman smoother, and return the estimated difference of the signal from its template.

    `module` is the filter's module, and `params` must already be converted by `per_sample`.
    """
    start = module.init(params, levels)
    last, outputs = jax.lax.scan(partial(module.step, params), start, inputs)
    back, start = partial(smoother.step, params), smoother.init(params, last.estimate)
    return jax.lax.scan(back, start, outputs.backward, reverse=True)[1].mean.amplitude


def own_smoother() -> ecgjax.Method:
    """Return `diff-eks`, with its constant λ, as a user's `Method`."""

    def run(params, lead):
        params = params.per_sample(lead.fs)
        return lead.template + departures(diff_ekf, params, lead.levels, lead.inputs)

    return ecgjax.Method("constant", run, ecgjax.default_params("diff-eks"))
