"""Least-squares fitting of kernels with Optax, and the implicit derivative of such a fit."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.model.kernels import Kernels

if TYPE_CHECKING:
    import optax

# The damping λ of the derivative. It suppresses changes in those combinations of parameters that
# barely affect the fit.
DAMPING = 1e-3


def minimise(
    start: Kernels,
    phase: Float[Array, " n"],
    samples: Float[Array, " n"],
    weight: Float[Array, " n"],
    optimizer: "optax.GradientTransformation",
    steps: int,
) -> Kernels:
    """Return the kernels that minimise the weighted mean squared error, starting from `start`.

    The samples should have a standard deviation of about one.
    """
    import optax  # slow to import, and needed only to trace

    optimizer, share = optax.with_extra_args_support(optimizer), weight / nonzero(weight.sum())

    def moved(change: Float[Array, " parameters"]) -> Kernels:
        """Apply a change: to the logarithm of each width, and to each centre in units of width."""
        amplitude, width, centre = change[:-1].reshape(3, -1)
        return Kernels(
            start.amplitude + amplitude,
            start.width * jnp.exp(jnp.clip(width, -5, 5)),
            wrap(start.centre + start.width * centre),
            start.offset + change[-1],
        )

    def loss(change: Float[Array, " parameters"]) -> Float[Array, ""]:
        return share @ (moved(change).sum(phase) - samples) ** 2

    def descend(
        carry: tuple[Array, optax.OptState], _: None
    ) -> tuple[tuple[Array, optax.OptState], None]:
        change, state = carry
        value, grad = jax.value_and_grad(loss)(change)
        updates, state = optimizer.update(
            grad, state, change, value=value, grad=grad, value_fn=loss
        )
        # At an exact minimum, as of a flat signal, L-BFGS divides zero by zero.
        return (jnp.where(jnp.isfinite(updates).all(), change + updates, change), state), None

    no_change = jnp.zeros_like(start.amplitude, shape=3 * start.amplitude.size + 1)
    return moved(lax.scan(descend, (no_change, optimizer.init(no_change)), length=steps)[0][0])


def with_implicit_derivative(
    kernels: Kernels,
    phase: Float[Array, " n"],
    samples: Float[Array, " n"],
    weight: Float[Array, " n"],
    free: Bool[Array, "3 kernels"] | None = None,
) -> Kernels:
    """Return `kernels` unchanged, but differentiable as a least-squares fit to `samples`.

    The fitting procedure makes discrete choices and stops early, so differentiating through its
    steps would predict poorly how the result changes. This uses one damped Gauss-Newton step
    instead,

        δθ = (JᵀWJ + λD)⁻¹ JᵀW δr,

    where r is the residual, J is the Jacobian of the kernels, W holds the weights, and D is the
    diagonal of JᵀWJ. An amplitude, width or centre that is not `free` has a derivative of zero, and
    so does a kernel whose amplitude is zero.
    """
    kernels, weight = lax.stop_gradient((kernels, weight))
    used = jnp.broadcast_to(kernels.amplitude != 0, (3, kernels.amplitude.size))
    return _fitted(kernels, phase, samples, weight, used if free is None else used & free)


@jax.custom_jvp
def _fitted(kernels: Kernels, *_: Array) -> Kernels:
    return kernels


def _gauss_newton_step(primals: tuple, tangents: tuple) -> tuple[Kernels, Kernels]:
    (kernels, phase, _, weight, free), (_, d_phase, d_samples, *_) = primals, tangents
    with jax.default_matmul_precision("highest"):
        J = kernels.jacobian(phase)
        d_residual = jnp.zeros_like(phase) if isinstance(d_samples, SymbolicZero) else d_samples
        if not isinstance(d_phase, SymbolicZero):  # equivalent to shifting every centre by −d_phase
            d_residual += J[:-1].reshape(*free.shape, -1)[2].sum(0) * d_phase
        # With rows of unit length, D is the identity.
        scale = jnp.append(free, True) * lax.rsqrt(J**2 @ weight + 1e-12)
        J *= scale[:, None]
        damped = J * weight @ J.T + DAMPING * jnp.eye(len(J), dtype=J.dtype)
        step = scale * solve(damped, (J @ (weight * d_residual))[:, None])[:, 0]
    amplitude, width, centre = step[:-1].reshape(free.shape)
    return kernels, Kernels(amplitude, width, centre, step[-1])


_fitted.defjvp(_gauss_newton_step, symbolic_zeros=True)
