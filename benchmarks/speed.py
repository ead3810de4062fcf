"""Speed and memory, relative to other libraries in the same run.

python -m benchmarks.speed [PART...]

The benchmark runs on JAX's default device. It uses synthetic ECG if the recordings are missing. A
"peer" is the other library or implementation that a row is compared with.
"""

import importlib.util
import sys
import tempfile
import warnings
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ecgjax
from benchmarks import bounds, common, kalman_peers, peers
from benchmarks.common import KEY, best_times, process_seconds, seconds, show
from ecgjax import evaluation, plotting
from ecgjax.api import arguments, jobs
from ecgjax.api.tuning import hyperparameters, unconstrained
from ecgjax.conditioning.grid import Grid
from ecgjax.execution import tiles
from ecgjax.execution.hints import compiler_options
from ecgjax.methods import METHODS

FS = 128


def ecg(count, fs=FS, length=30):
    clean = evaluation.synthetic_ecg(KEY, fs, length, count=min(count, 256)).signal
    noisy = evaluation.mix(clean, evaluation.noise(KEY, "pink", clean.shape, fs), 5)
    return np.resize(noisy, (count, noisy.shape[1]))


def against(own, peer, rounds, bound):
    """Run three trials, and return the times of the median one together with the lower bound."""
    trials = [best_times({"own": own, "peer": peer}, rounds) for _ in range(3)]
    times = sorted(trials, key=lambda times: times.peer / times.own)[1]
    return {
        "10⁹ operations": bound.operations / 1e9,
        "bound, ms": bound.ms(),
        "ms": 1000 * times.own,
        "the peer's ms": 1000 * times.peer,
        "× the peer": times.peer / times.own,
    }


def work():
    """Time typical tasks against their peers and lower bounds, and `analyze` against `denoise`."""
    records, half_hour, many = common.twelve_leads(), common.half_an_hour(), ecg(256)
    leads, one = records.reshape(-1, records.shape[-1]), records[0, 1]
    by_lead, ten_seconds = partial(peers.neurokit, leads, 500), Grid(5000, 500)
    rows = {}
    for title, own, peer, rounds, bound in (
        (
            "64 records of 12 leads, `auto`",
            partial(ecgjax.denoise, records, 500, lead_axis=1),
            by_lead,
            3,
            bounds.auto(len(records), ten_seconds, 12, 8),
        ),
        (
            "the same, `eks`",
            partial(ecgjax.denoise, records, 500, "eks", lead_axis=1),
            by_lead,
            3,
            bounds.eks(len(records), ten_seconds, 12, 8),
        ),
        (
            "one signal of 10 s, `auto`",
            partial(ecgjax.denoise, one, 500),
            partial(peers.neurokit, [one], 500),
            300,
            bounds.auto(1, ten_seconds),
        ),
        (
            "`gaussians`, 256 signals of 30 s",
            partial(ecgjax.denoise, many, FS, "gaussians"),
            partial(peers.neurokit_with_peaks, many, FS),
            3,
            bounds.single_beats(len(many), Grid(many.shape[1], FS)),
        ),
        (
            "`detect_peaks`, half an hour",
            partial(ecgjax.detect_peaks, half_hour, 360),
            partial(peers.sleepecg_peaks, half_hour, 360),
            25,
            bounds.detection(half_hour.size, 360),
        ),
    ):
        rows[title] = against(own, peer, rounds, bound)
    show("The work that users bring", pd.DataFrame(rows).T, 2)

    rows = {}
    for title, signals, options in (
        ("64 records of 12 leads", records, {"fs": 500, "lead_axis": 1}),
        ("256 signals of 30 s", many, {"fs": FS}),
        ("one signal of 10 s", one, {"fs": 500}),
    ):
        for name in ("auto", "eks"):
            runners = {
                f.__name__: partial(f, signals, method=name, **options)
                for f in (ecgjax.analyze, ecgjax.denoise)
            }
            times = best_times(runners, 200 if signals is one else 7)
            rows.setdefault(name, {})[title] = times.analyze / times.denoise
    show("analyze: time over denoise's", pd.DataFrame(rows), 2)


def kernel():
    """Time the Kalman smoother alone, against Numba and dynamax."""
    signals = ecg(512)
    models = {name: ecgjax.fit(signals, FS, name) for name in ("eks", "diff-eks")}
    problem = models["eks"], signals, ecgjax.default_params("eks")
    runners = {f"apply, {name}": partial(ecgjax.apply, m, signals) for name, m in models.items()}
    runners["Numba, evaluating the kernels"] = kalman_peers.numba_eks(*problem, tabulated=False)
    runners["Numba, given their values"] = kalman_peers.numba_eks(*problem, tabulated=True)
    # ecgjax falls back to another filter where its model fails. The peers do not, so only the
    # signals with a valid model are compared.
    modelled = np.asarray(models["eks"].status) == ecgjax.Status.OK
    matching = kalman_peers.with_exact_tables(models["eks"]), models["eks"]
    for name, model in zip(list(runners)[2:], matching, strict=True):
        expected = ecgjax.apply(model, signals)[modelled]
        np.testing.assert_allclose(runners[name]()[modelled], expected, atol=1e-3)
    others = [*runners][2:] + ["dynamax"]
    times = best_times(runners, 25)
    times = pd.concat([times, best_times({"dynamax": kalman_peers.dynamax_eks(*problem)}, 1)])
    table = pd.DataFrame({"million samples/s": signals.size / times / 1e6})
    for peer in others:
        table[f"× {peer}"] = times[peer] / times
    show("The smoother alone: 512 signals of 30 s at 128 Hz", table, 2)
    pair = runners["apply, eks"], runners["Numba, given their values"]
    row = against(*pair, 15, bounds.smoothing(signals.size))
    show("Against its bound", pd.DataFrame({"`apply`, `eks`": row}).T, 2)


def whole():
    """Time every method from end to end against NeuroKit2, and draw docs/speed.png."""
    table = {}
    for fs, names in ((FS, list(METHODS)), (360, ["eks", "bank"])):
        signals = ecg(256, fs)
        runners = {name: partial(ecgjax.denoise, signals, fs, name) for name in names}
        neurokit = partial(peers.neurokit_with_peaks, signals, fs)
        times = best_times(runners | {"NeuroKit2": neurokit}, 3)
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


def traced():
    """Time `denoise` inside a caller's `jit` against a plain call."""
    records, rows = common.twelve_leads(), {}
    placed = jax.device_put(records)
    for name in ("auto", "eks"):
        denoise = partial(ecgjax.denoise, fs=500, method=name, lead_axis=1)
        jitted = partial(jax.jit(denoise), placed)
        first = seconds(jitted)
        times = best_times({"plain": partial(denoise, records), "jit": jitted}, 15)
        rows[f"`{name}`"] = {
            "time over a plain call's": times.jit / times.plain,
            "seconds to compile": first,
        }
    show("64 records of 12 leads under `jit`", pd.DataFrame.from_dict(rows, "index"), 2)


def length():
    """Compare the throughput on one long signal with that on a batch of short ones."""
    long, batch, rows = ecg(1, length=1800)[0], ecg(256), {}
    for name in ("eks", "bank"):
        times = best_times({x.size: partial(ecgjax.denoise, x, FS, name) for x in (long, batch)})
        rows[name] = long.size / times[long.size] / (batch.size / times[batch.size])
    show("One half-hour signal", pd.DataFrame({"share of a batch's throughput": rows}), 2)


def gradient():
    """Time one tuning step, in units of a forward pass."""
    signals, rows = ecg(256), {}
    for name in ("eks", "diff-eks"):
        job, start = jobs.prepare(signals, FS, name, {}), arguments.resolve(name).params
        model, numbers = ecgjax.fit(signals, FS, name), unconstrained.to_unconstrained(start)
        batch = hyperparameters.Examples(model._rows, job.signals, job.signals)
        given = {
            "numbers": numbers,
            "plan": job.plan,
            "shared": jobs.shared_by(job.plan, start),
        }
        step = partial(tiles.tiled(hyperparameters.losses_and_gradients), batch, **given)
        times = best_times({"step": step, "forward": partial(ecgjax.apply, model, signals)})
        rows[name] = times.step / times.forward
    show("A tuning step: value and gradient", pd.DataFrame({"forward passes": rows}))


def pytorch():
    if not importlib.util.find_spec("torch"):
        return print("\nThe layer was not timed: pip install torch")
    import torch

    signals, rows = ecg(256), {}
    for name in ("auto", "eks"):
        layer = partial(ecgjax.torch.Denoise(FS, name), torch.tensor(signals))
        denoise = partial(ecgjax.denoise, signals, FS, name)
        times = best_times({"layer": layer, "denoise": denoise}, 9)
        rows[name] = times.layer / times.denoise
    show("Denoise in PyTorch: 256 signals", pd.DataFrame({"time over denoise's": rows}), 2)


PEERS = common.SIGNAL + "import neurokit2; neurokit2.ecg_clean(x, sampling_rate=500)"


def start():
    """Time a new process up to its first result."""

    def one_round():
        with tempfile.TemporaryDirectory() as cache:
            first_result = partial(process_seconds, common.FIRST_RESULT, cache)
            return {
                "`denoise`, the first time on a machine": first_result(),
                "`denoise`, the second time": first_result(),
                "NeuroKit2": process_seconds(PEERS),
                "`import jax` alone": process_seconds("import jax"),
                "`ecgjax --help`": process_seconds("from ecgjax.cli import app; app(['--help'])"),
            }

    times = pd.DataFrame([one_round() for _ in range(4)]).min()
    table = pd.DataFrame({"seconds": times, "over NeuroKit2's": times / times["NeuroKit2"]})
    show("A new process to its first result: 10 s at 500 Hz", table, 2)


def compiling():
    options = {"as it is": None, "with ecgjax's options": compiler_options()}
    times = {title: process_seconds(common.GRADIENT.format(x)) for title, x in options.items()}
    show("A new process that compiles the gradient of `auto`", pd.DataFrame({"seconds": times}))


def posterior():
    """Time the compilation of `posterior` and of its gradients."""
    signals, phase = ecg(8), ecgjax.cardiac_phase(np.arange(50, 30 * FS, 100), 30 * FS)

    def smoothed(kernels):
        return ecgjax.posterior(signals, FS, phase=phase, kernels=kernels, noise_variance=0.01)

    kernels = ecgjax.Kernels(*np.float32([[0.2, 1, 0.3], [0.2, 0.1, 0.3], [-1.2, 0, 1.7]]))
    programs = {
        "`denoise` with `eks`": (partial(ecgjax.denoise, fs=FS, method="eks"), signals),
        "`posterior`": (smoothed, kernels),
        "the gradient of its likelihood": (
            jax.grad(lambda x: smoothed(x).log_likelihood.sum()),
            kernels,
        ),
        "the gradient of its mean": (jax.grad(lambda x: smoothed(x).mean.var()), kernels),
    }
    times = pd.Series(
        {
            title: seconds(lambda f=function, x=given: jax.jit(f).lower(x).compile() and None)
            for title, (function, given) in programs.items()
        }
    )
    table = pd.DataFrame({"seconds": times, "over the first": times / times.iloc[0]})
    show("Compiling under `jit`, for 8 signals of 30 s", table, 2)


def scaling():
    """Print the time and memory per signal for a small and a large batch."""
    rows = {}
    for name, count in ((name, count) for name in METHODS for count in (64, 4096)):
        run = partial(ecgjax.denoise, signals := ecg(count), FS, name)
        spent = seconds(run, 3 if count == 64 else 1)
        rows.setdefault(name, {})[f"ms a signal, of {count}"] = 1000 * spent / count
        rows[name][f"memory / input, of {count}"] = common.peak_bytes(run) / signals.nbytes
    show("Scaling", pd.DataFrame(rows).T)


def stream():
    """Print the SNR improvement of streams, and how many of them one core runs in real time."""
    clean = np.asarray(evaluation.synthetic_ecg(KEY, 360, 60, count=32).signal)
    noisy = np.asarray(evaluation.mix(clean, evaluation.noise(KEY, "white", clean.shape, 360), 5))
    rows, warm = {}, slice(3600, None)
    for name in ("ekf", "diff-ekf", "lms", "mvss-lms", "auto"):
        alone, together = ecgjax.Stream(360, name), ecgjax.Stream(360, name)
        output = np.hstack([together.push(noisy), together.flush()])
        errors = (np.var((x - clean)[:, warm], -1) for x in (noisy, output))
        rows[name] = {"gain in dB": np.mean(10 * np.log10(np.divide(*errors)))}
        for title, monitor, signals in (
            ("one by one", alone, noisy[0]),
            ("32 as one", together, noisy),
        ):
            monitor.push(signals)
            chunks = np.split(signals, 600, -1)
            with common.one_core() if sys.platform == "linux" else nullcontext():
                spent = seconds(lambda m=monitor, c=chunks: [*map(m.push, c)], 2)
            rows[name][f"streams on one core, {title}"] = round(signals.size / 360 / spent)
    show("Streams at 360 Hz, in chunks of 0.1 s", pd.DataFrame.from_dict(rows, "index"))


PARTS = (
    work,
    whole,
    kernel,
    traced,
    length,
    gradient,
    pytorch,
    start,
    compiling,
    posterior,
    scaling,
    stream,
)

if __name__ == "__main__":
    print(common.hardware())
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
