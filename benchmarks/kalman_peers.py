"""Other implementations of ecgjax's extended Kalman smoother."""

import dataclasses
import os

import jax
import jax.numpy as jnp
import numba
import numpy as np

from ecgjax.model import mean_beat

# Or Numba's threads spin on after its turn, and slow whatever is timed next.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def _kalman_inputs(model, signals, params):
    """The fitted model as plain arrays, so that the peers solve the very same problem."""
    observed, fitted = jax.tree.map(lambda x: np.asarray(x)[:, 0], model._rows)
    return observed, fitted, variances_of(params, fitted.levels)


def variances_of(params, levels):
    """Of the phase's and the amplitude's measurement, of ω and η, and of the first amplitude."""
    variances = [
        levels.phase,
        params.r_scale * levels.noise,
        params.q_omega * levels.omega,
        params.q_signal * levels.signal + params.q_noise * levels.noise + levels.drift,
        levels.noise,
    ]
    return np.stack(variances, -1).astype(np.float32)


def with_exact_tables(model):
    """The model with its kernels evaluated at every sample, where `fit` interpolates them."""
    fitted = model._rows.fitted

    def exact(kernels, phase, pace):
        return mean_beat.evaluated(kernels, phase, pace)

    pace = np.sqrt(12 * fitted.levels.phase)
    tables = jax.jit(jax.vmap(jax.vmap(exact)))(fitted.kernels, fitted.phase, pace)
    fitted = type(fitted)(*fitted[:3], *map(np.asarray, tables))
    return dataclasses.replace(model, _rows=model._rows._replace(fitted=fitted))


def dynamax_eks(model, signals, params):
    """dynamax's extended Kalman smoother on the same kernels, compiled and vmapped."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    observed, fitted, variances = _kalman_inputs(model, signals, params)

    def one(samples, phase, kernels, variances, shape_variance):
        def g(phi):
            delta = (phi - kernels.centre + jnp.pi) % (2 * jnp.pi) - jnp.pi
            return jnp.sum(kernels.amplitude * jnp.exp(-(delta**2) / (2 * kernels.width**2)))

        phase = jnp.unwrap(phase)
        # Its Q is a matrix for each sample or one for all; one for all is the faster.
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
    """The same smoother as ecgjax's. If `tabulated`, it too is handed the kernels' values at each
    sample; if not, it first works them out, as code written from the paper would."""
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
    one, two, turn = np.float32(1), np.float32(2), np.float32(2 * np.pi)
    for i in numba.prange(len(phase)):
        sharpness = one / b[i]
        for k in range(phase.shape[1]):
            g, s, v = offset[i], np.float32(0), np.float32(0)
            for j in range(a.shape[1]):
                delta = phase[i, k] - theta[i, j]
                d = (delta - turn * np.rint(delta / turn)) * sharpness[j]
                u = d * d
                if u < 60:
                    e = a[i, j] * np.exp(-u / two)
                    g, s = g + e, s - e * d * sharpness[j]
                    v += (e * sharpness[j]) ** 2 * (u + u * (two - u) ** 2 + (one - u) ** 2)
            template[i, k], slope[i, k], shape_variance[i, k] = g, s, spread[i] * v


@numba.njit(inline="always")
def step(state, residual, s, shape_variance, noise):
    """The filter's next state, and the smoother's gain and offset. `s` is the template's slope."""
    (x0, x1, a, b, d, last_slope), (r0, r1, omega, eta), one = state, noise, np.float32(1)
    turn = s - last_slope
    ab, bd = b + turn * a, d + turn * b  # P Aᵀ is [[a, ab], [b, bd]]
    pa, pb = a + omega, ab + s * omega
    pd = bd + turn * ab + s * s * omega + shape_variance + eta
    m1 = x1 + turn * x0
    u = one / (pa * pd - pb * pb)
    l00, l01 = (a * pd - ab * pb) * u, (ab * pa - a * pb) * u
    l10, l11 = (b * pd - bd * pb) * u, (bd * pa - b * pb) * u
    kept = l00, l01, l10, l11, x0 - l00 * x0 - l01 * m1, x1 - l10 * x0 - l11 * m1
    sa, sd = pa + r0, pd + r1
    u = one / (sa * sd - pb * pb)
    k00, k01 = (pa * sd - pb * pb) * u, pb * r0 * u
    k10, k11 = pb * r1 * u, (pd * sa - pb * pb) * u
    error = residual - m1
    x0, x1 = x0 - k00 * x0 + k01 * error, m1 - k10 * x0 + k11 * error
    return (x0, x1, k00 * r0, k01 * r1, k11 * r1, s), kept


@numba.njit(parallel=True, error_model="numpy")
def _numba_eks(signals, baseline, scale, template, slope, shape_variance, variances):
    output = np.empty_like(signals)
    for i in numba.prange(len(signals)):
        tables = template[i], slope[i], shape_variance[i]
        _smooth_one(signals[i], baseline[i], scale[i], tables, variances[i], output[i])
    return output


# A function of its own, since Numba's analysis of parallel loops fails on the tuples of `step`.
@numba.njit(fastmath=True, error_model="numpy")
def _smooth_one(signal, baseline, scale, tables, variances, output):
    (template, slope, shape_variance), (r0, r1, omega, eta, d) = tables, variances
    back, shrink, zero = (
        np.empty((len(signal), 6), np.float32),
        np.float32(1) / scale,
        np.float32(0),
    )
    state = zero, zero, r0, zero, d, zero
    for k in range(len(signal)):
        residual = (signal[k] - baseline[k]) * shrink - template[k]
        state, kept = step(state, residual, slope[k], shape_variance[k], (r0, r1, omega, eta))
        back[k, 0], back[k, 1], back[k, 2], back[k, 3], back[k, 4], back[k, 5] = kept
    x0, x1 = state[0], state[1]
    for k in range(len(signal) - 1, -1, -1):
        output[k] = scale * (template[k] + x1)
        x0, x1 = (
            back[k, 4] + back[k, 0] * x0 + back[k, 1] * x1,
            back[k, 5] + back[k, 2] * x0 + back[k, 3] * x1,
        )
