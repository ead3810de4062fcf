import jax.numpy as jnp
import numpy as np

from ecgjax.model import mean_beat
from ecgjax.model.kernels import Kernels, refine

TRUE = Kernels(
    *jnp.array([[0.8, 6, -1.5, 2], [0.17, 0.07, 0.06, 0.3], [-1.2, 0, 0.25, 3]]), jnp.array(-0.3)
)


def test_kernels_equal_their_formula_across_the_wrap():
    phase = np.linspace(-np.pi, np.pi, 999)
    a, b, theta = np.array(TRUE.rows)[..., None]
    delta = np.angle(np.exp(1j * (phase - theta)))
    bumps = a * np.exp(-(delta**2) / (2 * b**2))
    np.testing.assert_allclose(TRUE(phase), bumps.sum(0) - 0.3, atol=1e-4)
    slope = mean_beat.interpolate(TRUE, phase, 0.05)[1]
    np.testing.assert_allclose(slope, (-delta / b**2 * bumps).sum(0), atol=1e-3)


def test_a_long_window_looks_up_the_same_values():
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (5, 1000))
    looked_up = mean_beat.interpolate(TRUE, phase.ravel(), 0.05)
    exact = np.hstack([mean_beat.interpolate(TRUE, piece, 0.05) for piece in phase])
    for actual, expected, tolerance in zip(looked_up, exact, (2e-4, 0.02, 0.03), strict=True):
        np.testing.assert_allclose(actual, expected, atol=tolerance * np.abs(expected).max())


def test_refining_recovers_the_parameters():
    phase = jnp.asarray(mean_beat.BIN_PHASE)
    start = Kernels(TRUE.amplitude * 0.7, TRUE.width * 1.4, TRUE.centre + 0.03, jnp.zeros(()))
    found = refine(start, phase, TRUE(phase), jnp.ones_like(phase), steps=200)
    np.testing.assert_allclose(
        *(np.hstack([*x.rows, x.offset]) for x in (found, TRUE)), rtol=0.03, atol=0.01
    )
