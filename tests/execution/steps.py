"""Filters of one signal, `run(rate, samples)`, with every kind of step that the kernel supports."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TRANSITION, TAPS = np.float32([[1, 0.1], [0, 0.9]]), np.float32([0.5, -0.2, 0.1, 0.05])


def integers_and_flags(rate, samples):
    """A running mean that starts again after each gap, backwards in time."""

    def step(state, sample):
        level, count, was_missing = state
        is_missing = jnp.isnan(sample)
        count = jnp.where(was_missing, 1, jnp.minimum(count + 1, 9))
        moved = level + rate * (jnp.nan_to_num(sample) - level) / count
        level = jnp.where(is_missing, level, moved)
        return (level, count, is_missing), (
            level,
            count % 4 + jnp.sign(count - 5) // 2,
            is_missing == was_missing,
        )

    (last, *_), (levels, counts, flags) = lax.scan(step, (0.0, 0, False), samples, reverse=True)
    return last + levels * counts * flags


def small_matrices(rate, samples):
    """A Kalman filter with a constant velocity, as textbooks write it."""
    H = jnp.array([1.0, 0.0])

    def step(state, sample):
        x, P = TRANSITION @ state[0], TRANSITION @ state[1] @ TRANSITION.T + rate * jnp.eye(2)
        K = jnp.where(jnp.isnan(sample), 0, P @ H / (H @ P @ H + 1))
        x, P = x + K * (jnp.nan_to_num(sample) - x[0]), P - jnp.outer(K, H @ P)
        return (x, P), x

    return lax.scan(step, (jnp.zeros(2), jnp.eye(2)), samples)[1].sum(-1)


def delay_line_and_branch(rate, samples):
    def step(past, now):
        sample, gain = jnp.nan_to_num(now[0]), now[1]
        output = lax.cond(sample > 0, jnp.sin, lambda x: rate * x, jnp.sum(past * TAPS) + sample)
        return jnp.append(output, past[:-1]), gain * past.max()

    gains = jnp.linspace(1, 2, samples.size)
    return jax.jit(lambda x: lax.scan(step, jnp.zeros(4), x)[1])(jnp.stack([samples, gains], -1))


def of_integers(k):
    a, b = k > 0, k % 2 == 0
    flags = [~a, a ^ b, a | b, a & b, a < b, a >= b, a != b, jnp.maximum(a, b), jnp.minimum(a, b)]
    flags += [jnp.where(a, b, ~b), k <= -1, k.astype(bool)]
    numbers = [abs(k), -k, k**2, ~k, k & 5, k | 2, k ^ 3, jnp.clip(k, -2, 1), k**0, k * k - k // 2]
    return [x / 9 for x in (*flags, *numbers, lax.select_n(k % 3, k, 2 * k, -k))]


def functions(rate, samples):
    def step(state, sample):
        x = jnp.nan_to_num(sample) + rate * state
        size = 0.5 + jnp.abs(x)
        terms = [jax.nn.softplus(x), jax.nn.sigmoid(x), jnp.expm1(x / 3), jnp.log1p(size)]
        terms += [jnp.sqrt(size), size**rate, (-size) ** 3.0 / 30, size**-2, jnp.exp2(-size)]
        terms += [
            jnp.cos(x) * lax.rsqrt(size),
            lax.bitcast_convert_type(sample, np.int32) < 0,
            jnp.square(x) / 9,
        ]
        terms += [jnp.sign(x), jnp.floor(sample > 0), jnp.clip(x, -1, 1), jnp.isfinite(sample)]
        whole = jnp.nan_to_num(3 * sample)
        terms += [jnp.floor(whole), jnp.ceil(whole), jnp.round(whole), whole.astype(int)]
        terms += [lax.round(whole), lax.clamp(-1.0, x, 0.5), x**0, *of_integers(whole.astype(int))]
        return jnp.tanh(sum(terms) / 20), sum(k * x for k, x in enumerate(terms, 1))

    return lax.scan(step, 0.1, samples)[1]


FILTERS = integers_and_flags, small_matrices, delay_line_and_branch, functions


def value_and_derivatives(run):
    """Return a function that gives a batch's outputs, a tangent, and both arguments' gradients."""

    def everything(rate, signals):
        batched = jax.vmap(run, (None, 0))
        outputs, backward = jax.vjp(batched, rate, signals)
        tangent = jax.jvp(batched, (rate, signals), (rate, jnp.cos(jnp.nan_to_num(signals))))[1]
        return outputs, tangent, *backward(jnp.sin(outputs))

    return everything
