"""What the methods cost on a GPU: python -m benchmarks.gpu [--records N] [--only PART] [NAME...]

With no GPU it compiles for an H100, and the figures are the compiler's counts and no timing. With
one, it compiles for that, and also times the programs and compares their results with the CPU's.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax.sharding import SingleDeviceSharding

import ecgjax
from benchmarks import common, launches
from ecgjax.methods import METHODS

FS, LEADS, SAMPLES = 500, 12, 5000
COMPARED = 8  # records


def programs(names: list[str], parts: list[str]) -> dict[str, Callable]:
    def gradient_of(function: Callable) -> Callable:
        return jax.grad(lambda x: function(x).var())

    denoise = partial(ecgjax.denoise, fs=FS, lead_axis=1)
    forward = {f"`{name}`": partial(denoise, method=name) for name in names}
    others = {
        "`analyze`": lambda x: ecgjax.analyze(x, FS, lead_axis=1).std,
        "`quality`": partial(ecgjax.quality, fs=FS, lead_axis=1),
        "`delineate` and `intervals`": lambda x: ecgjax.intervals(
            ecgjax.delineate(x, FS, lead_axis=1)
        ),
        "`eks`, with the papers' baseline and detector": partial(
            denoise, method="eks", baseline="median", detector="length-transform"
        ),
    }
    gradient = {
        f"gradient of {title}": gradient_of(function) for title, function in forward.items()
    }
    by_part = {"forward": forward, "gradient": gradient, "others": others}
    return {title: function for part in parts for title, function in by_part[part].items()}


def compiled(function: Callable, records: int, device: jax.Device) -> tuple[Callable, dict]:
    shape, place = (records, LEADS, SAMPLES), SingleDeviceSharding(device)
    start = time.perf_counter()
    program = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, np.float32, sharding=place))
    program = program.compile()
    spent, sizes = time.perf_counter() - start, program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    count = launches.launches(program.as_text())
    return program, {"launches": count, "GiB": held / 2**30, "seconds to compile": spent}


def measured(function: Callable, records: int, device: jax.Device) -> dict:
    """On a device that can run the program."""
    program, figures = compiled(function, records, device)
    batch = np.resize(common.twelve_leads(), (records, LEADS, SAMPLES))
    placed, few = jax.device_put(batch, device), batch[:COMPARED]
    program(placed).block_until_ready()
    ours, cpus = (
        np.asarray(jax.jit(function)(jax.device_put(few, where)))
        for where in (device, jax.devices("cpu")[0])
    )
    return figures | {
        "ms": 1000 * common.seconds(lambda: program(placed), 5),
        "dB from the CPU's": 10 * np.log10(cpus.var() / ((ours - cpus).var() + 1e-30)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["auto", *(m for m in METHODS if m != "bank")])
    parser.add_argument("--records", type=int, default=512)
    parser.add_argument("--only", choices=(parts := ["forward", "gradient", "others"]))
    options = parser.parse_args()
    has_gpu = jax.default_backend() == "gpu"
    if not has_gpu and (missing := launches.what_is_missing()):
        raise SystemExit(f"This {missing}")
    print(common.hardware())
    rows = {}
    for title, function in programs(
        options.names, [options.only] if options.only else parts
    ).items():
        if has_gpu:
            rows[title] = measured(function, options.records, jax.devices()[0])
        else:
            rows[title] = compiled(function, options.records, launches.h100())[1]
        print(title, rows[title], flush=True)
    source = "measured" if has_gpu else "for an H100: the compiler's counts, and no timing"
    title = f"{options.records} records × {LEADS} leads × {SAMPLES} samples, {source}"
    common.show(title, pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    main()
