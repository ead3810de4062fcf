import io
import pickle

import jax
import numpy as np
import pytest

import ecgjax
from tests import signals
from tests.once import jit
from tests.signals import FS

torch = pytest.importorskip("torch", reason="needs PyTorch: pip install torch")
Denoise = ecgjax.torch.Denoise
pytestmark = pytest.mark.xdist_group("torch")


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
