import io
import os
import pickle
import runpy
from copy import deepcopy

import jax
import numpy as np
import pytest

import ecgjax
from tests import signals
from tests.once import jit
from tests.signals import FS

torch = pytest.importorskip("torch", reason="needs PyTorch: pip install torch")
Denoise, tensors = ecgjax.torch.Denoise, pytest.importorskip("ecgjax.execution.tensors")
pytestmark = pytest.mark.xdist_group("torch")


@pytest.mark.slow(but=["eks"])
@pytest.mark.parametrize("method", ["auto", "eks"])
def test_output_and_input_gradient_are_jaxs(noisy, method):
    rows = noisy[:1, : 10 * FS]
    weights = np.random.default_rng(0).standard_normal(rows.shape, np.float32)
    batch = torch.tensor(rows, requires_grad=True)
    output = Denoise(FS, method)(batch)
    output.backward(torch.tensor(weights))
    np.testing.assert_array_equal(output.detach(), ecgjax.denoise(rows, FS, method))
    expected = jit(jax.grad(lambda x: (weights * ecgjax.denoise(x, FS, method)).sum()))(rows)
    np.testing.assert_allclose(batch.grad, expected, atol=5e-3 * np.abs(expected).max())


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float64"])
def test_a_tensor_of_any_type_and_stride_comes_back_in_its_type(noisy, dtype):
    batch = torch.tensor(noisy).to(getattr(torch, dtype)).T
    output = Denoise(FS, "eks", axis=0)(batch)
    assert (output.dtype, output.shape) == (batch.dtype, batch.shape)
    expected = ecgjax.denoise(batch.float().numpy(), FS, "eks", axis=0)
    np.testing.assert_allclose(output.float(), expected, atol=0.02)


@pytest.mark.slow
def test_adam_tunes_it_for_pink_noise_and_the_result_is_stored(tmp_path):
    clean = np.stack([signals.drawn(seconds=10)] * 4).astype(np.float32)
    added = ecgjax.evaluation.noise(jax.random.key(0), "pink", clean.shape, FS)
    noisy = torch.tensor(np.asarray(ecgjax.evaluation.mix(clean, added, -5)))
    layer = Denoise(FS, "diff-eks", trainable=True)
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.2), []
    for _ in range(40):
        optimiser.zero_grad()
        loss = 10 * (layer(noisy) - torch.tensor(clean)).var(-1).log10().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.3

    ecgjax.save_params(layer.params, tmp_path / "p.json")
    expected = ecgjax.denoise(noisy.numpy(), FS, params=ecgjax.load_params(tmp_path / "p.json"))
    torch.save(layer.state_dict(), stored := io.BytesIO())
    frozen = Denoise(FS, "diff-eks")
    frozen.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    assert not list(frozen.parameters())
    for copy in (frozen, pickle.loads(pickle.dumps(layer))):
        np.testing.assert_array_equal(copy(noisy).detach(), expected)


@pytest.mark.parametrize("shift", [-1e4, 1e4])
def test_parameters_stay_in_their_ranges(shift):
    layer = Denoise(FS, params=ecgjax.default_params("lms").replace(mu=0.5), trainable=True)
    assert layer.params.mu == 0.5
    layer.mu.data += shift
    assert 0.999e-3 < layer.params.mu <= 0.5


def test_wrong_arguments_are_refused_when_it_is_made():
    with pytest.raises(TypeError, match="unknown keyword"):
        Denoise(FS, sampling_rate=1)
    with pytest.raises(ValueError, match="this state is of ekf"):
        Denoise(FS, "eks").load_state_dict(Denoise(FS, "ekf").state_dict())


def trainable(**options):
    layer = Denoise(FS, "lms", trainable=True, **options)
    layer.mu.data += 0.3
    return layer


def gradients(layer, batch):
    batch = batch.clone().requires_grad_()
    return torch.autograd.grad(layer(batch).square().sum(), [batch, *layer.parameters()])


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.slow
def test_it_compiles_as_one_graph_and_exports(noisy):
    layer, batch = trainable(), torch.tensor(noisy[:2])
    torch.export.save(torch.export.export(layer, (0 * batch,)), stored := io.BytesIO())
    exported = torch.export.load(io.BytesIO(stored.getvalue())).module()
    for copy in (torch.compile(layer, backend="aot_eager", fullgraph=True), exported):
        assert_close(copy(batch), layer(batch))
        assert_close(gradients(copy, batch), gradients(layer, batch))


@pytest.mark.slow
def test_vmap_gives_each_example_its_gradient_and_each_parameter_its_output(noisy):
    layer, batch = trainable(axis=0), torch.tensor(noisy[:2])

    def output(mu, x):
        return torch.func.functional_call(layer, {"mu": mu}, x)

    gradient = torch.func.grad(lambda *at: output(*at).square().sum(), (1, 0))
    each = torch.func.vmap(gradient, (None, 0))(layer.mu.detach(), batch)
    for index, row in enumerate(batch):
        assert_close([x[index] for x in each], gradients(layer, row))
    shifts = torch.tensor([-1.0, 1.0])
    expected = torch.stack([output(mu, batch[0]) for mu in shifts])
    assert_close(torch.func.vmap(output, (0, None))(shifts, batch[0]), expected)


def test_the_state_is_tensors_and_version_1_still_loads():
    start = {"q_omega": 1.0, "q_shape": 2.0, "q_signal": 1e-8, "q_noise": 5e-4, "r_scale": 3.0}
    old = {name: torch.tensor(0.0) for name in list(start)[:4]}
    layer, again = Denoise(FS, "eks"), Denoise(FS, "eks")
    layer.load_state_dict(old | {"_extra_state": {"method": "eks", "start": start}})
    assert all(isinstance(x, torch.Tensor) for x in layer.half().state_dict().values())
    again.load_state_dict(layer.state_dict())
    assert again.params == layer.params == ecgjax.default_params("eks").replace(**start)


@pytest.mark.parametrize(
    "option", [{"baseline": "x"}, {"window": 5}, {"kernels": 3}, {"axis": 0.5}, {"lead_axis": -1}]
)
def test_a_bad_option_is_refused_when_it_is_made(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Denoise(FS, **option)


def test_a_state_of_version_2_loads():
    numbers = torch.tensor([2, 3, *b"lms", 0.125], dtype=torch.float64)
    layer = Denoise(FS, "lms", trainable=True)
    layer.load_state_dict({"mu": torch.tensor(0.0), "_extra_state": numbers})
    assert layer.params.mu == 0.125
    layer.load_state_dict({"mu": torch.tensor(0.5), "_extra_state": numbers})
    assert layer.params.mu > 0.15
    assert torch.float64 not in [x.dtype for x in layer.state_dict().values()]


def test_empty_and_pinned_batches(noisy, monkeypatch):
    layer, batch = trainable(), torch.tensor(noisy[:2])
    d_batch, d_mu = gradients(layer, batch[:0])
    assert d_batch.shape == batch[:0].shape and d_mu == 0
    with pytest.raises(ValueError, match="no samples"):
        layer(batch[:, :0])
    expected, pinned = layer(batch), {batch.data_ptr()}
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda x: x.data_ptr() in pinned)
    assert_close(layer(batch), expected)


@pytest.mark.slow
def test_fully_shard_takes_it(noisy, tmp_path):
    from torch.distributed.fsdp import fully_shard

    layer, batch = trainable(), torch.tensor(noisy[:2])
    expected, params = gradients(layer, batch)[1], layer.params
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        fully_shard(layer)(batch).square().sum().backward()
        assert_close(layer.mu.grad.full_tensor(), expected)
        assert layer.params == params
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize(("chosen", "expected"), [("", "false"), ("XLA_CLIENT_MEM_FRACTION", None)])
def test_jax_is_kept_from_taking_the_gpus_memory_unless_the_user_chose(
    monkeypatch, chosen, expected
):
    monkeypatch.setattr(os, "environ", {chosen: "0.2"})
    runpy.run_path(tensors.__file__)
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected


def scaled(params, lead):
    return params["type"] * lead.template + params["layers"][0].sum() * params["count"]


@pytest.mark.slow
def test_a_method_of_ones_own_is_a_layer(noisy):
    params = {"type": 2.0, "layers": [np.zeros((2, 3))], "count": 3}
    method, batch = ecgjax.Method("scaled", scaled, params), torch.tensor(noisy[:2])
    layer = Denoise(FS, method, trainable=True)
    shapes = {name: x.shape for name, x in layer.named_parameters()}
    assert shapes == {"layers_0": (2, 3), "type_": (1,)}
    layer.type_.data += 1
    by_jax = jit(
        jax.grad(lambda x: (ecgjax.denoise(noisy[:2], FS, method, params=params | x) ** 2).sum())
    )
    assert gradients(layer, batch)[2].item() == pytest.approx(
        float(by_jax({"type": 3.0})["type"]), 1e-3
    )

    frozen = Denoise(FS, method)
    frozen.load_state_dict(layer.state_dict())
    expected = ecgjax.denoise(noisy[:2], FS, method, params=params | {"type": 3.0})
    for copy in (
        frozen,
        torch.compile(layer, backend="aot_eager", fullgraph=True),
        deepcopy(layer),
    ):
        np.testing.assert_allclose(copy(batch).detach(), expected, atol=1e-5)
    with pytest.raises(Exception, match="holds no Python function"):
        torch.export.export(layer, (batch,))
