"""Two filters as a user would write them."""

import re
from functools import partial
from pathlib import Path

import jax

import ecgjax
from ecgjax.filters import diff_ekf, smoother

MANUAL = Path(__file__).parents[1] / "docs" / "own-methods.md"


def own_method() -> ecgjax.Method:
    """The filter with a learned λ, exactly as the manual prints it."""
    names = {}
    page = MANUAL.read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return names["mine"]


def departures(module, params, levels, inputs):
    """A Kalman smoother's departures from the template, for `params` of one sample."""
    start = module.init(params, levels)
    last, outputs = jax.lax.scan(partial(module.step, params), start, inputs)
    back, start = partial(smoother.step, params), smoother.init(params, last.estimate)
    return jax.lax.scan(back, start, outputs.backward, reverse=True)[1].mean.amplitude


def own_smoother() -> ecgjax.Method:
    """`diff-eks`, with its constant λ."""

    def run(params, lead):
        params = params.per_sample(lead.fs)
        return lead.template + departures(diff_ekf, params, lead.levels, lead.inputs)

    return ecgjax.Method("constant", run, ecgjax.default_params("diff-eks"))
