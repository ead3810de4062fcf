"""Padding, missing samples and shared record names never improve a score."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ecgjax import evaluation
from tests.signals import FS, LENGTH

METRICS = {
    "snr_improvement": lambda x, y: evaluation.snr_improvement(x, 1.5 * x, y),
    "prd": evaluation.prd,
    "correlation": evaluation.correlation,
    "msewprd": lambda x, y: evaluation.msewprd(x, y, FS),
}
WORST = {"snr_improvement": -np.inf, "prd": np.inf, "correlation": -1, "msewprd": np.inf}
INSIDE = (np.arange(LENGTH) >= 100) & (np.arange(LENGTH) < 1500)


def sweep(clean, method, **options):
    cases = {"noises": ["white"], "snrs": [0]} | options
    return evaluation.sweep(0, clean, FS, methods={"mine": method}, **cases)


@pytest.mark.parametrize("name", METRICS)
def test_an_output_that_lacks_a_sample_gets_the_worst_score(name, clean, noisy):
    output = noisy.copy()
    output[0, 7], output[1], output[2, 7] = np.nan, np.nan, np.inf
    scores = np.asarray(METRICS[name](clean, output))
    assert (scores[:3] == WORST[name]).all() and scores[3] == METRICS[name](clean, noisy)[3]


@pytest.mark.parametrize("name", METRICS)
@pytest.mark.parametrize("fill", [0, np.nan])
def test_padding_is_not_scored_and_has_a_gradient_of_zero(name, fill, clean, noisy):
    padded, score = np.where(INSIDE, clean, fill), METRICS[name]
    padded[3] = fill  # a row that is all padding
    outputs = [np.where(INSIDE, noisy, beyond) for beyond in (fill, 9)]
    np.testing.assert_array_equal(*(score(padded, output) for output in outputs))
    assert np.isnan(score(padded, noisy)).tolist() == [0, 0, 0, 1]
    if name != "msewprd":  # its wavelet bands change when the signal is shifted
        alone = score(clean[:3, INSIDE], noisy[:3, INSIDE])
        np.testing.assert_allclose(score(padded, noisy)[:3], alone, rtol=1e-3)
    outputs[0][2] = padded[2]  # a perfect output
    gradients = jax.grad(lambda x, y: jnp.nansum(score(x, y)), (0, 1))(padded, outputs[0])
    assert np.isfinite(gradients).all() and gradients[1][:2].any(-1).all()
    assert not gradients[1][:, ~INSIDE].any() and not gradients[1][3].any()


def test_int16_samples_do_not_overflow(clean):
    counts = np.int16(1000 * clean)
    np.testing.assert_allclose(evaluation.prd(counts, 2 * counts), 1, rtol=1e-5)


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("lead_axis", [None, 0])
def test_mix_leaves_padding_alone_and_meets_its_snr(fill, lead_axis, clean):
    padded = np.where(INSIDE, clean + 2, fill)
    added = evaluation.noise(0, "brown", clean.shape, FS)
    noisy = np.asarray(evaluation.mix(padded, added, 6, lead_axis=lead_axis))
    np.testing.assert_array_equal(noisy[:, ~INSIDE], padded[:, ~INSIDE])
    powers = np.array([clean[:, INSIDE].var(-1), np.mean((noisy - padded)[:, INSIDE] ** 2, -1)])
    signal, noise = powers if lead_axis is None else powers.mean(-1)
    np.testing.assert_allclose(10 * np.log10(signal / noise), 6, atol=0.01)


def test_a_sweep_refuses_nan_except_in_the_padding(clean):
    def partial(x, fs):
        return np.where(INSIDE, x, np.nan)

    with pytest.raises(ValueError, match="'mine' gave NaN"):
        sweep(clean, partial)
    with pytest.raises(ValueError, match="'mine' gave NaN"):
        sweep(clean, lambda x, fs: np.ma.masked_greater(x, 1))
    table = sweep(np.where(INSIDE, clean, 0), partial)
    np.testing.assert_allclose(table.snr_improvement, 0, atol=0.02)


def test_clips_that_share_a_name_get_distinct_noise_that_other_records_do_not_change(clean):
    seen = []
    for rows, names in ((clean, [*"aaab"]), (clean[[3, 0, 1, 2]], [*"baac"])):
        sweep(rows, lambda x, fs, rows=rows: seen.append(x - rows) or x, names=names)
    assert np.abs(np.corrcoef(seen[0]) - np.eye(4)).max() < 0.1
    np.testing.assert_allclose(seen[0][[3, 0, 1]], seen[1][:3], atol=1e-5)


def test_a_method_may_write_to_its_input_and_return_any_kind_of_array(clean):
    torch = pytest.importorskip("torch")
    methods = {
        "in place": lambda x, fs: np.multiply(x, 0, out=x),
        "numpy": lambda x, fs: x / 2,
        "jax": lambda x, fs: jnp.asarray(x) / 2,
        "torch": lambda x, fs: torch.from_numpy(x).requires_grad_().bfloat16() / 2,
    }
    table = evaluation.sweep(0, clean, FS, methods=methods, noises=["white"], snrs=[0])
    gains = table.groupby("method", sort=False).snr_improvement.mean()
    np.testing.assert_allclose(gains, [0, 3, 3, 3], atol=0.1)


def test_synthetic_ecg_and_noise_need_no_library_for_files_tables_or_figures():
    script = """
import sys
sys.modules.update(dict.fromkeys("wfdb pywt pandas matplotlib h5py edfio typer torch".split()))
from ecgjax import evaluation
clean = evaluation.synthetic_ecg(0, 128, 2).signal
noisy = evaluation.mix(clean, evaluation.noise(0, "pink", clean.shape, 128), 0)
assert evaluation.snr_improvement(clean, noisy, noisy) == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
