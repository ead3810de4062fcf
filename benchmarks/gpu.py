"""Count each method's kernel launches and memory on a GPU.

python -m benchmarks.gpu [--records N] [--only PART] [NAME...]

The programs are compiled for an H100 without needing one, so the figures come from the compiler and
are not timings. `benchmarks.device` runs the programs on a real device. With ECGJAX_SCAN=blocks,
the counts are those of the form of scan that older GPUs use.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax.sharding import SingleDeviceSharding

import ecgjax
from benchmarks import common, launches, manual
from ecgjax.execution import platforms
from ecgjax.methods import METHODS

FS, LEADS, SAMPLES = 500, 12, 5000
NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", *(f"V{k}" for k in range(1, 7))]
OWN = "learned-lambda"  # the filter of docs/own-methods.md


def programs(names: list[str], parts: list[str]) -> dict[str, Callable]:
    def gradient_of(function: Callable) -> Callable:
        return jax.grad(lambda x: function(x).var())

    denoise = partial(ecgjax.denoise, fs=FS, lead_axis=1)
    methods = {name: manual.own_method() if name == OWN else name for name in names}
    forward = {f"`{name}`": partial(denoise, method=method) for name, method in methods.items()}
    others = {
        "`analyze`": lambda x: ecgjax.analyze(x, FS, lead_axis=1).std,
        "`quality`": partial(ecgjax.quality, fs=FS, lead_axis=1),
        "`delineate` and `intervals`": lambda x: ecgjax.intervals(
            ecgjax.delineate(x, FS, lead_axis=1)
        ),
        "`measure`": partial(ecgjax.measure, fs=FS, lead_axis=1, leads=NAMES),
        "`eks`, with the papers' baseline and detector": partial(
            denoise, method="eks", baseline="median", detector="length-transform"
        ),
    }
    gradient = {
        f"gradient of {title}": gradient_of(function) for title, function in forward.items()
    }
    by_part = {"forward": forward, "gradient": gradient, "others": others}
    return {title: function for part in parts for title, function in by_part[part].items()}


def counts(function: Callable, records: int) -> dict:
    os.environ.setdefault("ECGJAX_SCAN", "kernel")  # forced, as no GPU is here to test it on
    shape, place = (records, LEADS, SAMPLES), SingleDeviceSharding(launches.absent_gpu())
    start = time.perf_counter()
    with platforms.tracing_for("gpu"):  # trace as if a GPU were the default device
        program = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, np.float32, sharding=place))
    program = program.compile()
    spent, sizes = time.perf_counter() - start, program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    count = launches.launches(program.as_text())
    return {"launches": count, "GiB": memory / 2**30, "seconds to compile": spent}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = ["auto", *(name for name in METHODS if name != "bank"), OWN]
    parser.add_argument("names", nargs="*", default=every)
    parser.add_argument("--records", type=int, default=512)
    parser.add_argument("--only", choices=(parts := ["forward", "gradient", "others"]))
    options = parser.parse_args()
    if missing := launches.what_is_missing():
        raise SystemExit(f"This {missing}")
    print(common.hardware())
    rows = {}
    chosen = programs(options.names, [options.only] if options.only else parts)
    for title, function in chosen.items():
        rows[title] = counts(function, options.records)
        print(title, rows[title], flush=True)
    size = f"{options.records} records × {LEADS} leads × {SAMPLES} samples"
    table = pd.DataFrame.from_dict(rows, "index")
    common.show(f"{size}, for an H100: the compiler's counts, and no timing", table)


if __name__ == "__main__":
    main()
