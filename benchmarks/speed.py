"""Speed and memory, as ratios to peers in one run: python -m benchmarks.speed [PART...]

It runs on whichever device JAX finds, on synthetic ECG, so it needs no recordings.
"""

import importlib.util
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import lax
from matplotlib.figure import Figure

import ecgjax
from benchmarks import common, kalman_peers, peers
from benchmarks.common import KEY, loop_steps, seconds, show
from ecgjax import evaluation, plotting
from ecgjax.api import arguments, functions, tuning
from ecgjax.execution import compiling, scan, tiles
from ecgjax.methods import METHODS

FS = 128


def ecg(count, fs=FS, length=30):
    clean = evaluation.synthetic_ecg(KEY, fs, length, count=min(count, 256)).signal
    noisy = evaluation.mix(clean, evaluation.noise(KEY, "pink", clean.shape, fs), 5)
    return np.resize(noisy, (count, noisy.shape[1]))


def race(runners, rounds=5):
    """Best times, taken in turns, so that a slow spell of the machine falls on all alike."""
    for run in runners.values():
        seconds(run)
    times = [{name: seconds(run) for name, run in runners.items()} for _ in range(rounds)]
    return pd.DataFrame(times).min()


@compiling.stage
def traffic(_, __, row):
    """The smoother's reads and writes, with next to no arithmetic."""

    def loops(a, b, c):
        kept = lax.scan(lambda x, i: (i[0], (x, *i, x + i[1], x + i[2])), a[0], (a, b, c))[1]
        return lax.scan(lambda x, i: (x / 2 + sum(i), x), a[0], kept, reverse=True)[1]

    signal, baseline, template, slope, variance = row
    return template + scan.run_loops(loops, signal - baseline - template, slope, variance)


def kernel():
    signals = ecg(512)
    models = {name: ecgjax.fit(signals, FS, name) for name in ("eks", "diff-eks")}
    problem = models["eks"], signals, ecgjax.default_params("eks")
    runners = {f"apply, {name}": partial(ecgjax.apply, m, signals) for name, m in models.items()}
    runners["Numba, evaluating the kernels"] = kalman_peers.numba_eks(*problem, tabulated=False)
    runners["Numba, given their values"] = kalman_peers.numba_eks(*problem, tabulated=True)
    for name in list(runners)[2:]:
        np.testing.assert_allclose(runners[name](), runners["apply, eks"](), atol=1e-3)
    rivals, arrays = [*runners][2:] + ["dynamax"], [jax.device_put(signals + i) for i in range(5)]
    runners["the loops without arithmetic"] = partial(tiles.run, traffic, None, None, arrays)
    times = pd.concat([race(runners, 25), race({"dynamax": kalman_peers.dynamax_eks(*problem)}, 1)])
    table = pd.DataFrame({"million samples/s": signals.size / times / 1e6})
    for peer in rivals:
        table[f"× {peer}"] = times[peer] / times
    show("The smoother alone: 512 signals of 30 s at 128 Hz", table, 2)
    source, target = np.ones(1 << 25, np.float32), np.ones(1 << 25, np.float32)
    copying = seconds(lambda: np.copyto(target, source), 5)
    print(
        f"\nOne core reads and writes {2 * source.nbytes / copying / 1e9:.0f} GB/s in a plain copy"
    )


def whole():
    table = {}
    for fs, names in ((FS, list(METHODS)), (360, ["eks", "bank"])):
        signals = ecg(256, fs)
        runners = {name: partial(ecgjax.denoise, signals, fs, name) for name in names}
        times = race(runners | {"NeuroKit2": partial(peers.neurokit_with_peaks, signals, fs)}, 3)
        table[f"ms a signal, {fs} Hz"] = 1000 * times / len(signals)
        table[f"× NeuroKit2, {fs} Hz"] = times["NeuroKit2"] / times
    table = pd.DataFrame(table, [*METHODS, "NeuroKit2"])
    show("From end to end: 256 signals of 30 s", table, 2)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.barh(table.index[::-1], table[f"× NeuroKit2, {FS} Hz"][::-1], color=plotting.BLUE)
    ax.axvline(1, color=plotting.GREY)
    ax.set_xlabel("denoise: times as fast as ecg_clean and ecg_findpeaks, at 128 Hz")
    plotting.save(figure, common.DOCS / "speed.png")


def length():
    long, batch, rows = ecg(1, length=1800)[0], ecg(256), {}
    for name in ("eks", "bank"):
        times = race({x.size: partial(ecgjax.denoise, x, FS, name) for x in (long, batch)})
        rows[name] = long.size / times[long.size] / (batch.size / times[batch.size])
    show("One half-hour signal", pd.DataFrame({"share of a batch's throughput": rows}), 2)


def gradient():
    signals, rows = ecg(256), {}
    for name in ("eks", "diff-eks"):
        job, start = arguments.prepare(signals, FS, name, {}), functions.resolve_params(None, name)
        model, free = functions.fit_job(job), tuning.free_numbers(start, None)
        batch = model._rows, job.signals, job.signals
        step = partial(tiles.run, tuning.losses_and_gradients, job.plan, (start, free), batch)
        times = race({"step": step, "forward": partial(ecgjax.apply, model, signals)})
        rows[name] = times.step / times.forward
    show("A tuning step: value and gradient", pd.DataFrame({"forward passes": rows}))


def pytorch():
    if not importlib.util.find_spec("torch"):
        return print("\nThe layer was not timed: pip install torch")
    import torch

    signals, rows = ecg(256), {}
    for name in ("auto", "eks"):
        layer = partial(ecgjax.torch.Denoise(FS, name), torch.tensor(signals))
        times = race({"layer": layer, "denoise": partial(ecgjax.denoise, signals, FS, name)}, 9)
        rows[name] = times.layer / times.denoise
    show("Denoise in PyTorch: 256 signals", pd.DataFrame({"time over denoise's": rows}), 2)


def fresh(script):
    """Run in a new process with no compiled programs at hand, and return what it prints."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


FIRST_CALL = """
import time, numpy
from ecgjax import denoise
start = time.perf_counter()
denoise(numpy.sin(numpy.arange(3840) / 35) ** 200, 128, {!r}).block_until_ready()
print(time.perf_counter() - start)
"""


def start():
    def timed(script):
        printed = []
        process = seconds(lambda: printed.append(fresh(script)), 3)
        return process, printed

    rows = {}
    for name in ("auto", "eks"):
        process, printed = timed(FIRST_CALL.format(name))
        rows[f"first denoise, {name}"] = process, min(map(float, printed))
    rows["import jax"] = timed("import jax")[0], np.nan
    rows["ecgjax --help"] = timed("from ecgjax.cli import app; app(['--help'])")[0], np.nan
    table = pd.DataFrame(rows, ["the whole process", "the call alone"]).T
    show("Seconds in a new process, with nothing compiled", table, 2)


def scaling():
    rows = {}
    for name, count in ((name, count) for name in METHODS for count in (64, 4096)):
        run = partial(ecgjax.denoise, signals := ecg(count), FS, name)
        spent = seconds(run, 3 if count == 64 else 1)
        rows.setdefault(name, {})[f"ms a signal, of {count}"] = 1000 * spent / count
        rows[name][f"memory / input, of {count}"] = common.peak_bytes(run) / signals.nbytes
    show("Scaling", pd.DataFrame(rows).T)


def accelerator():
    on_cpu, scan.on_cpu = scan.on_cpu, lambda: False
    shape, rows = jax.ShapeDtypeStruct((512, 30 * 360), np.float32), {}
    for name in METHODS:
        traced = jax.jit(partial(ecgjax.denoise, fs=360, method=name)).trace(shape)
        memory = traced.lower().compile().memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        rows[name] = {"sequential steps": loop_steps(traced.jaxpr.jaxpr), "GiB": size / 2**30}
    scan.on_cpu = on_cpu
    title = f"The accelerator path, compiled for {jax.default_backend()}: 512 × 30 s at 360 Hz"
    show(title, pd.DataFrame.from_dict(rows, "index"), 2)


def stream():
    signal, rows = ecg(1, 360, 60)[0], {}
    for name in ("ekf", "diff-ekf", "lms", "mvss-lms"):
        monitor = ecgjax.Stream(360, name)
        monitor.push(signal[:360])
        rows[name] = 60 / seconds(lambda m=monitor: [*map(m.push, np.split(signal, 600))])
    show("A stream at 360 Hz, in chunks of 0.1 s", pd.DataFrame({"× real time": rows}), 0)


if __name__ == "__main__":
    print(common.hardware())
    for part in (kernel, whole, length, gradient, pytorch, start, scaling, accelerator, stream):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
