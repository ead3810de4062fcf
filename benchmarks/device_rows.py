"""The rows of `benchmarks.device`. Each checks its results, and returns the calls to time."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import ecgjax
from benchmarks import manual
from ecgjax import evaluation
from ecgjax.execution.scans import forms
from ecgjax.execution.scans.dispatch import with_fused_scans
from ecgjax.filters import ekf
from ecgjax.methods import METHODS, kalman, leads
from ecgjax.methods.base import Kalman

FS, LEADS, SAMPLES = 500, 12, 5000
DISTINCT = 2  # a batch repeats this many records, and the CPU computes a reference for them only
MIN_DB, MIN_GRADIENT_DB = 40, 25  # how far a difference must lie below the reference
# The matrix that derives III, aVR, aVL and aVF from I and II.
DERIVED = np.array([[-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])


class Row(NamedTuple):
    agreement: str
    timed: dict[str, Callable]


def on_cpu():
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def twelve_leads(records: int) -> tuple[np.ndarray, np.ndarray]:
    """Return noisy and clean 12-lead records.

    Each lead is a mixture of one ECG and a copy delayed by 20 ms. One noisy lead has a gap.
    """
    with on_cpu():
        ecg = np.asarray(evaluation.synthetic_ecg(0, FS, SAMPLES / FS, count=DISTINCT).signal)
    angles = np.c_[[0, 1, 3.5, 2.6, 1.8, 1, 0.4, -0.2]]
    clean = np.cos(angles) * ecg[:, None] + np.sin(angles) * np.roll(ecg, FS // 50, -1)[:, None]
    noisy = clean + 0.3 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    noisy[1, 4, 1000:1300] = np.nan
    both = (np.concatenate([x[:, :2], DERIVED @ x[:, :2], x[:, 2:]], 1) for x in (noisy, clean))
    return tuple(np.resize(np.float32(x), (records, LEADS, SAMPLES)) for x in both)


def agreement_db(found, expected, minimum: float = MIN_DB) -> float:
    """Return how many dB the difference lies below `expected`, and assert at least `minimum`.

    `expected` is repeated to fill the batch of `found`.
    """
    found = np.asarray(found, float)
    expected = np.resize(np.asarray(expected, float), found.shape)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected), "the gaps differ")
    db = 10 * np.log10(np.nanvar(expected) / (np.nanmean((found - expected) ** 2) + 1e-30))
    assert db >= minimum, f"the difference is only {db:.0f} dB below the result"
    return min(db, 150)


def on_device_and_from_host(function: Callable, signals: np.ndarray) -> dict[str, Callable]:
    placed = jax.device_put(signals)
    return {
        "on the device": partial(jax.jit(function), placed),
        "from the host": partial(function, signals),
    }


def denoising(method: Callable, records: int) -> Row:
    denoise = partial(ecgjax.denoise, fs=FS, method=method(), lead_axis=1)
    signals = twelve_leads(records)[0]
    with on_cpu():
        expected = denoise(signals[:DISTINCT])
    timed = on_device_and_from_host(denoise, signals)
    db = min(agreement_db(run(), expected) for run in timed.values())
    return Row(f"{db:.0f} dB from the CPU's", timed)


def delineation(records: int) -> Row:
    def marks(signals):
        waves = ecgjax.delineate(signals, FS, lead_axis=1)
        return waves.p_on, waves.qrs_on, waves.qrs_off, waves.t_off

    signals = twelve_leads(records)[0]
    with on_cpu():
        expected = np.stack(marks(signals[:DISTINCT]), 1)
    timed, shares = on_device_and_from_host(marks, signals), []
    for run in timed.values():
        found = np.stack(run(), 1)
        repeated = np.resize(expected, found.shape)
        marked = np.isfinite(found) | np.isfinite(repeated)
        shares.append(np.mean(np.abs(found - repeated)[marked] < 1))
    assert min(shares) > 0.98, f"only {min(shares):.0%} of the marks agree"
    return Row(f"{min(shares):.1%} of the marks within a sample of the CPU's", timed)


def gradient(method: str, records: int) -> Row:
    @jax.jit
    @jax.value_and_grad
    def energy(signals):
        return jnp.sum(jnp.nan_to_num(ecgjax.denoise(signals, FS, method, lead_axis=1)) ** 2)

    signals = twelve_leads(records)[0]
    run = partial(energy, jax.device_put(signals))
    value, found = run()
    # Scaling the signal scales the output, so x · gradient is twice the energy.
    ratio = np.sum(np.nan_to_num(signals) * np.asarray(found), dtype=float) / (2 * float(value))
    assert abs(ratio - 1) < 0.01, f"along the signal the derivative is {ratio:.3f} of the true one"
    agreement = f"{ratio:.4f} of the true derivative along the signal"
    if jax.default_backend() != "cpu":
        with on_cpu():
            expected = energy(signals[:DISTINCT])[1]
        agreement += f"; {agreement_db(found, expected, MIN_GRADIENT_DB):.0f} dB from the CPU's"
    return Row(agreement, {"on the device": run})


def scans(records: int) -> Row:
    """Compare the forms of the extended Kalman smoother's scans, on time-first device arrays."""
    signals, params = twelve_leads(DISTINCT)[0], ecgjax.default_params("eks").per_sample(FS)
    with on_cpu():
        observed, fitted = ecgjax.fit(signals, FS, "eks", lead_axis=1)._rows
        samples = np.nan_to_num(signals - observed.baseline) / observed.scale[..., None]
        lead = leads.lead_of(fitted, samples, True, FS)

    def repeated(x):
        return jnp.asarray(np.resize(x, (records * LEADS, *np.shape(x)[2:])).T)

    levels, inputs = jax.tree.map(repeated, (lead.levels, lead.inputs))
    user_smoother = partial(manual.departures, ekf, params)

    def built_in(*given):
        return kalman.estimates(Kalman(ekf, True), params, *given, False)[0].mean.amplitude

    def compiled(form: str, smoother: Callable) -> Callable:
        with mock.patch.dict(os.environ, {forms.VARIABLE: form}):
            batched = jax.jit(jax.vmap(partial(with_fused_scans, smoother), -1, -1))
            return partial(batched.lower(levels, inputs).compile(), levels, inputs)

    timed = {
        "`vmap` of `lax.scan`": compiled("plain", user_smoother),
        "blocks": compiled("blocks", built_in),
    }
    if jax.default_backend() == "cpu":
        timed["one function"] = compiled("", user_smoother)
        timed["the kernel, interpreted"] = compiled("kernel", user_smoother)
    elif not forms.why_no_kernel():
        timed["the kernel"] = compiled("kernel", user_smoother)
    if find_spec("numba"):
        from benchmarks import cuda_smoother

        if cuda_smoother.is_available():
            timed["hand-written in Numba"] = cuda_smoother.on_device(params, levels, inputs)
    expected, *others = (np.asarray(run()) for run in timed.values())
    db = min(agreement_db(found, expected) for found in others)
    return Row(f"{db:.0f} dB from `lax.scan`", timed)


def tuning(records: int) -> Row:
    def losses(noisy, clean, steps=10):
        options = {"steps": steps, "batch_size": len(noisy), "lead_axis": 1}
        return ecgjax.tune(noisy, FS, "diff-eks", clean=clean, **options).losses

    run = partial(losses, *twelve_leads(records))
    with on_cpu():
        expected = losses(*twelve_leads(min(records, DISTINCT)))
    difference = np.abs(run() - expected).max()
    assert difference < 0.1, f"the losses are {difference:.2f} dB from the CPU's"
    return Row(f"losses within {difference:.3f} dB of the CPU's", {"a fit and 10 steps": run})


def pytorch(records: int) -> Row:
    if not find_spec("torch"):
        return Row("left out: PyTorch is not installed", {})
    import torch

    from ecgjax.torch import Denoise

    place = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
    signals = twelve_leads(records)[0][:, 1]
    # The batch starts four bytes into its storage, which checks that unaligned tensors work.
    batch = torch.from_numpy(np.append(np.float32(0), signals)).to(place)[1:].view(signals.shape)
    layer = Denoise(FS, "eks", trainable=True).to(place)

    def step():
        layer.zero_grad()
        output = layer(batch)
        output.square().mean().backward()
        return output, [x.grad.item() for x in layer.parameters()]

    output, gradients = step()
    assert output.device == batch.device and np.isfinite(gradients).all() and any(gradients)
    with on_cpu():
        expected = ecgjax.denoise(signals[:DISTINCT], FS, "eks")
    db = agreement_db(output.detach().cpu(), expected)
    return Row(f"{db:.0f} dB from the CPU's", {f"one lead on {place}, forward and back": step})


# The rows that are slowest to compile come first, so that they compile in parallel.
ROWS: dict[str, Callable[[int], Row]] = {
    "gradient-auto": partial(gradient, "auto"),
    "gradient-eks": partial(gradient, "eks"),
    "delineate": delineation,
    "auto": partial(denoising, lambda: "auto"),
    "learned-lambda": partial(denoising, manual.own_method),
    "pytorch": pytorch,
    "tune": tuning,
    **{name: partial(denoising, partial(str, name)) for name in METHODS if name != "bank"},
    "scans": scans,
}
