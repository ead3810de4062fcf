"""ecgjax's extended Kalman smoother in dynamax and in Numba, for speed comparisons."""

import dataclasses
import os

import jax
import jax.numpy as jnp
import numba
import numpy as np

from ecgjax.model import mean_beat

# Without this, Numba's threads busy-wait after a call, and slow down whatever is timed next.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def _kalman_inputs(model, signals, params):
    """Return the fitted model as NumPy arrays, so that every library solves the same problem."""
    observed, fitted = jax.tree.map(lambda x: np.asarray(x)[:, 0], model._rows)
    return observed, fitted, variances_of(params, fitted.levels)


def variances_of(params, levels):
    """Stack the smoother's five variances on the last axis.

    They are the measurement noise of the phase and of the amplitude, the process noises ω and η,
    and the variance of the initial amplitude.
    """
    variances = [
        levels.phase,
        params.r_scale * levels.noise,
        params.q_omega * levels.omega,
        params.q_signal * levels.signal + params.q_noise * levels.noise + levels.drift,
        levels.noise,
    ]
    return np.stack(variances, -1).astype(np.float32)


def with_exact_tables(model):
    """Return the model with its kernels evaluated at every sample. `fit` interpolates them."""
    fitted = model._rows.fitted

    def exact(kernels, phase, phase_step):
        return mean_beat.evaluate(kernels, phase, phase_step)

    phase_step = np.sqrt(12 * fitted.levels.phase)
    tables = jax.jit(jax.vmap(jax.vmap(exact)))(fitted.kernels, fitted.phase, phase_step)
    fitted = type(fitted)(*fitted[:3], *map(np.asarray, tables))
    return dataclasses.replace(model, _rows=model._rows._replace(fitted=fitted))


def dynamax_eks(model, signals, params):
    """Return a function that runs dynamax's smoother on the same kernels, jitted and vmapped."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    observed, fitted, variances = _kalman_inputs(model, signals, params)

    def one(samples, phase, kernels, variances, shape_variance):
        def g(phi):
            delta = (phi - kernels.centre + jnp.pi) % (2 * jnp.pi) - jnp.pi
            return jnp.sum(kernels.amplitude * jnp.exp(-(delta**2) / (2 * kernels.width**2)))

        phase = jnp.unwrap(phase)
        # dynamax accepts one Q for each sample or one Q for all samples. The latter is faster.
        Q = jnp.diag(jnp.array([variances[2], variances[3] + shape_variance.mean()]))
        system = ParamsNLGSSM(
            jnp.array([phase[0], samples[0]]),
            jnp.diag(variances[:2]),
            lambda x, u: jnp.array([x[0] + u[0], x[1] + g(x[0] + u[0]) - g(x[0])]),
            Q,
            lambda x, u: x,
            jnp.diag(variances[:2]),
        )
        advance = jnp.diff(phase, append=phase[-1:])[:, None]
        measured = jnp.stack([phase, samples], -1)
        return extended_kalman_smoother(system, measured, inputs=advance).smoothed_means[:, 1]

    samples = (signals - observed.baseline) / observed.scale[:, None]
    shape_variance = params.q_shape * fitted.shape_variance
    arguments = jax.device_put((samples, fitted.phase, fitted.kernels, variances, shape_variance))
    smooth = jax.jit(jax.vmap(one))
    return lambda: smooth(*arguments) * observed.scale[:, None]


def numba_eks(model, signals, params, tabulated):
    """Return a function that runs the same smoother as ecgjax's, in Numba.

    With `tabulated`, it is given the kernels' values at each sample, as ecgjax's smoother is.
    Otherwise it evaluates the kernels first, as a direct implementation of the paper would.
    """
    observed, fitted, variances = _kalman_inputs(model, signals, params)
    q_shape = np.float32(params.q_shape)
    tables = fitted.template.copy(), fitted.slope.copy(), q_shape * fitted.shape_variance

    def smooth():
        if not tabulated:
            _numba_kernels(
                fitted.phase,
                *fitted.kernels.rows,
                fitted.kernels.offset,
                0.12 * q_shape * variances[:, 0],
                *tables,
            )
        return _numba_eks(signals, observed.baseline, observed.scale, *tables, variances)

    return smooth


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _numba_kernels(phase, a, b, theta, offset, spread, template, slope, shape_variance):
    one, two, two_pi = np.float32(1), np.float32(2), np.float32(2 * np.pi)
    for i in numba.prange(len(phase)):
        inverse_width = one / b[i]
        for k in range(phase.shape[1]):
            g, s, v = offset[i], np.float32(0), np.float32(0)
            for j in range(a.shape[1]):
                delta = phase[i, k] - theta[i, j]
                d = (delta - two_pi * np.rint(delta / two_pi)) * inverse_width[j]
                u = d * d
                if u < 60:
                    e = a[i, j] * np.exp(-u / two)
                    g, s = g + e, s - e * d * inverse_width[j]
                    v += (e * inverse_width[j]) ** 2 * (u + u * (two - u) ** 2 + (one - u) ** 2)
            template[i, k], slope[i, k], shape_variance[i, k] = g, s, spread[i] * v


@numba.njit(inline="always")
def step(state, residual, s, shape_variance, noise):
    """Return the filter's next state, and the smoother's gain and offset.

    `s` is the slope of the template.
    """
    (x0, x1, a, b, d, last_slope), (r0, r1, omega, eta), one = state, noise, np.float32(1)
    slope_change = s - last_slope
    ab, bd = b + slope_change * a, d + slope_change * b  # P Aᵀ is [[a, ab], [b, bd]]
    pa, pb = a + omega, ab + s * omega
    pd = bd + slope_change * ab + s * s * omega + shape_variance + eta
    m1 = x1 + slope_change * x0
    u = one / (pa * pd - pb * pb)
    l00, l01 = (a * pd - ab * pb) * u, (ab * pa - a * pb) * u
    l10, l11 = (b * pd - bd * pb) * u, (bd * pa - b * pb) * u
    saved = l00, l01, l10, l11, x0 - l00 * x0 - l01 * m1, x1 - l10 * x0 - l11 * m1
    sa, sd = pa + r0, pd + r1
    u = one / (sa * sd - pb * pb)
    k00, k01 = (pa * sd - pb * pb) * u, pb * r0 * u
    k10, k11 = pb * r1 * u, (pd * sa - pb * pb) * u
    error = residual - m1
    x0, x1 = x0 - k00 * x0 + k01 * error, m1 - k10 * x0 + k11 * error
    return (x0, x1, k00 * r0, k01 * r1, k11 * r1, s), saved


@numba.njit(parallel=True, error_model="numpy")
def _numba_eks(signals, baseline, scale, template, slope, shape_variance, variances):
    output = np.empty_like(signals)
    for i in numba.prange(len(signals)):
        tables = template[i], slope[i], shape_variance[i]
        _smooth_one(signals[i], baseline[i], scale[i], tables, variances[i], output[i])
    return output


# This is a separate function because Numba's parallel-loop analysis fails on the tuples of `step`.
@numba.njit(fastmath=True, error_model="numpy")
def _smooth_one(signal, baseline, scale, tables, variances, output):
    (template, slope, shape_variance), (r0, r1, omega, eta, d) = tables, variances
    back, inverse_scale, zero = (
        np.empty((len(signal), 6), np.float32),
        np.float32(1) / scale,
        np.float32(0),
    )
    state = zero, zero, r0, zero, d, zero
    for k in range(len(signal)):
        residual = (signal[k] - baseline[k]) * inverse_scale - template[k]
        state, saved = step(state, residual, slope[k], shape_variance[k], (r0, r1, omega, eta))
        back[k, 0], back[k, 1], back[k, 2], back[k, 3], back[k, 4], back[k, 5] = saved
    x0, x1 = state[0], state[1]
    for k in range(len(signal) - 1, -1, -1):
        output[k] = scale * (template[k] + x1)
        x0, x1 = (
            back[k, 4] + back[k, 0] * x0 + back[k, 1] * x1,
            back[k, 5] + back[k, 2] * x0 + back[k, 3] * x1,
        )
