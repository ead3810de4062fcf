"""The GPU kernel: its values in Pallas's interpreters, its compilation, and when it is chosen."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ecgjax
from benchmarks import manual
from ecgjax.execution import platforms
from ecgjax.execution.gpu import check, kernel
from ecgjax.execution.jaxprs import Scan
from ecgjax.execution.scans import forms
from ecgjax.execution.scans.dispatch import with_fused_scans
from ecgjax.execution.scans.forms import Form
from tests.execution import steps
from tests.once import jit
from tests.signals import FS
from tests.test_own_methods import LEAKY

pytestmark = [
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
    pytest.mark.skipif(jax.__version__ not in platforms.TESTED_JAX, reason="not used on this JAX"),
]


def assert_close(found, expected, share=1e-4):
    for actual, reference in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        tolerance = share * np.nanmax(np.abs(reference)) + 1e-7
        np.testing.assert_allclose(actual, reference, atol=tolerance)


@pytest.fixture
def kernels(monkeypatch):
    """Force the kernel form, and return a list that collects the scans lowered as kernels."""
    lowered, run = [], kernel.run
    monkeypatch.setenv("ECGJAX_SCAN", "kernel")
    monkeypatch.setattr(
        kernel, "run", lambda scan, *x, **y: lowered.append(scan) or run(scan, *x, **y)
    )
    return lowered


def with_gaps(shape):
    samples = np.random.default_rng(0).standard_normal(shape, np.float32)
    return np.where(samples > 1.3, np.nan, samples)


@pytest.mark.parametrize(
    ("run", "shape"), [*zip(steps.FILTERS, [(131, 20), (3, 11), (1, 6), (5, 7)], strict=True)]
)
def test_any_step_has_the_values_and_derivatives_of_its_scan(kernels, run, shape):
    arguments = np.float32(0.4), with_gaps(shape)
    found = jit(steps.value_and_derivatives(partial(with_fused_scans, run)))(*arguments)
    assert len(kernels) >= 4  # the values, the tangents, and the gradient's two passes
    assert_close(found, jit(steps.value_and_derivatives(run))(*arguments))


def test_batches_of_batches_and_second_derivatives(kernels):
    def results(run):
        def loss(rate, signals):
            return jnp.sum(jax.vmap(jax.vmap(run, (None, 0)), (None, 1))(rate, signals) ** 2)

        curvature = jax.vmap(jax.hessian(loss), (0, None))
        return jit(curvature)(np.float32([0.2, 0.5]), with_gaps((2, 3, 7)))

    run = steps.integers_and_flags
    assert_close(results(partial(with_fused_scans, run)), results(run))
    assert kernels


@pytest.mark.parametrize(
    "change", [jnp.sort, lambda x: x.at[x.argmax()].set(0), lambda x: jnp.tile(x, 20).max() + x]
)
def test_an_unsupported_step_runs_as_a_plain_scan(kernels, change):
    def run(samples):
        return lax.scan(lambda past, x: (change(past + x), past), jnp.arange(3.0), samples)[1]

    samples = np.nan_to_num(with_gaps((2, 9)))
    assert_close(jit(jax.vmap(partial(with_fused_scans, run)))(samples), jax.vmap(run)(samples))
    assert not kernels


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "eks", "diff-ekf", "diff-eks", "leaky", "learned-lambda"])
def test_filters_on_real_ecg_with_gaps(noisy, kernels, monkeypatch, name):
    own = {"leaky": LEAKY.with_params({"gain": 0.3}), "learned-lambda": manual.own_method()}
    method, signals = own.get(name) or ecgjax.Method.named(name), noisy[:3, : 10 * FS].copy()
    signals[0, 300:340] = signals[1, :50] = signals[2, -99:] = np.nan
    model, params = ecgjax.fit(signals, FS, method), jax.tree.map(lambda x: x + 1e-3, method.params)

    def results():
        def loss(params, signals):
            output = ecgjax.apply(model, signals, params)
            return jnp.sum(jnp.nan_to_num(output) ** 2), output

        return jit(jax.grad(loss, (0, 1), has_aux=True))(params, signals)

    (by_params, by_signals), output = results()
    assert len(kernels) == (3 if name in ("ekf", "diff-ekf", "leaky") else 6)
    monkeypatch.setenv("ECGJAX_SCAN", "plain")
    expected = results()
    assert_close((by_signals, output), (expected[0][1], expected[1]))
    assert_close(by_params, expected[0][0], 5e-3)


def test_mosaic_gpus_own_interpreter_agrees(noisy):
    """This interpreter simulates each memory access, so it can run only a few samples."""
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    check.run(InterpretGPUParams())
    fitted = jax.tree.map(lambda x: x[:, 0], ecgjax.fit(noisy, FS, "diff-eks")._rows.fitted)
    now = slice(500, 520)
    residual = np.where(np.arange(20) // 3 == 2, np.nan, noisy[:, now] - fitted.template[:, now])
    columns = residual, *(x[:, now] for x in (fitted.slope, fitted.shape_variance, fitted.phase))
    params, module = ecgjax.default_params("diff-eks"), ecgjax.filters.diff_ekf
    start, inputs = module.init(params, fitted.levels), module.Input(*(x.T for x in columns))

    def run(start, inputs):
        def step(state, now):
            state, output = module.step(params, state, now)
            # Without the copy, `scan` would take the constant noise levels out of the state and
            # reorder its operands.
            return jax.tree.map(jnp.copy, state), output.filtered.mean.amplitude

        return lax.scan(step, start, inputs)

    (equation,) = jax.make_jaxpr(run)(*jax.tree.map(lambda x: x[..., 0], (start, inputs))).eqns
    operands = [*map(jnp.asarray, jax.tree.leaves((start, inputs)))]
    found = kernel.run(Scan.of(equation), operands, (True,) * len(operands), InterpretGPUParams())
    assert_close(found, jax.vmap(run, -1, -1)(start, inputs))


def test_every_kind_of_step_compiles_for_a_gpu(gpu_compiler):
    gpu_compiler("tests.execution.compile_kernels")


@pytest.fixture
def machine(monkeypatch):
    """Return a function that fakes a JAX version and GPUs, and reports the form that is chosen.

    The function returns the form twice, and then the number of times that the kernel was checked.
    """
    checks = []

    def choose(version, *capabilities, check_kernel=lambda: checks.append(1)):
        gpus = [SimpleNamespace(platform="gpu", compute_capability=x) for x in capabilities]
        monkeypatch.setattr(jax, "__version__", version)
        monkeypatch.setattr(jax, "local_devices", lambda: gpus)
        monkeypatch.setattr(check, "run", check_kernel)
        with platforms.tracing_for("gpu"):
            return forms.current(), forms.current(), len(checks)

    forms._kernel_is_safe.cache_clear()
    yield choose
    forms._kernel_is_safe.cache_clear()


GPUS = {"V100": "7.0", "T4": "7.5", "A100": "8.0", "L4": "8.9", "H100": "9.0", "B200": "10.0"}
GPUS |= {"MI300": "gfx942", "a later one": "14.0"}
WITH_KERNEL = {"0.10.2": "H100 B200", "0.11.2": "H100 B200", "0.12.1": "A100 L4 H100 B200"}


@pytest.mark.parametrize("gpu", GPUS)
@pytest.mark.parametrize("version", [*platforms.TESTED_JAX, "0.99.0"])
def test_the_kernel_is_tried_once_and_only_where_it_is_known_to_compile(machine, version, gpu):
    has_kernel = gpu in WITH_KERNEL.get(version, "").split()
    expected = (Form.KERNEL, Form.KERNEL, 1) if has_kernel else (Form.BLOCKS, Form.BLOCKS, 0)
    assert machine(version, GPUS[gpu]) == expected


def test_gpus_of_two_kinds_get_no_kernel(machine):
    assert machine("0.12.1", "9.0", "8.0")[0] is Form.BLOCKS


def test_float64_gets_no_kernel(machine, x64):
    assert machine("0.12.1", "9.0")[0] is Form.BLOCKS


def test_a_kernel_that_gives_other_values_is_not_used(machine, monkeypatch, caplog):
    run, real_check = kernel.run, check.run
    monkeypatch.setattr(kernel, "run", lambda *x: [1.001 * y for y in run(*x)])
    assert machine("0.10.2", "9.0", check_kernel=partial(real_check, True))[0] is Form.BLOCKS
    assert "failed its check" in caplog.text and "Not equal" in caplog.text


def test_the_check_runs_inside_a_callers_trace(machine):
    chosen, real_check = [], partial(check.run, True)
    jax.make_jaxpr(lambda: chosen.extend(machine("0.10.2", "9.0", check_kernel=real_check)))()
    assert chosen[0] is Form.KERNEL


def test_a_form_can_be_forced_unless_that_could_abort(machine, monkeypatch):
    for form in (Form.PLAIN, Form.BLOCKS, Form.KERNEL):
        monkeypatch.setenv("ECGJAX_SCAN", form.value)
        assert machine("0.10.2", "9.0") == (form, form, 0)
    with pytest.raises(ValueError, match="compute capability 8.0"):
        machine("0.10.2", "8.0")
    monkeypatch.setenv("ECGJAX_SCAN", "fast")
    with pytest.raises(ValueError, match="ECGJAX_SCAN must be kernel, blocks or plain"):
        ecgjax.denoise(np.zeros(1280), FS)
