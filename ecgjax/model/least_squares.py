"""Kernels as the solution of a least-squares problem: finding it with optax, and its derivative."""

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

DAMPING = 1e-3  # λ. It leaves a combination of parameters that hardly changes the fit where it is.


def minimise(
    start: Kernels,
    phase: Float[Array, " n"],
    samples: Float[Array, " n"],
    weight: Float[Array, " n"],
    optimizer: "optax.GradientTransformation",
    steps: int,
) -> Kernels:
    """The weighted mean squared error, for samples with a deviation of about one."""
    import optax  # slow to import, and needed only to trace

    optimizer, share = optax.with_extra_args_support(optimizer), weight / nonzero(weight.sum())

    def moved(by: Float[Array, " parameters"]) -> Kernels:
        """Widths stay positive, and a centre moves in units of its width."""
        amplitude, width, centre = by[:-1].reshape(3, -1)
        return Kernels(
            start.amplitude + amplitude,
            start.width * jnp.exp(jnp.clip(width, -5, 5)),
            wrap(start.centre + start.width * centre),
            start.offset + by[-1],
        )

    def loss(by: Float[Array, " parameters"]) -> Float[Array, ""]:
        return share @ (moved(by).sum(phase) - samples) ** 2

    def descend(
        carry: tuple[Array, optax.OptState], _: None
    ) -> tuple[tuple[Array, optax.OptState], None]:
        by, state = carry
        value, grad = jax.value_and_grad(loss)(by)
        updates, state = optimizer.update(grad, state, by, value=value, grad=grad, value_fn=loss)
        # At an exact minimum, as of a flat signal, L-BFGS divides zero by zero.
        return (jnp.where(jnp.isfinite(updates).all(), by + updates, by), state), None

    still = jnp.zeros_like(start.amplitude, shape=3 * start.amplitude.size + 1)
    return moved(lax.scan(descend, (still, optimizer.init(still)), length=steps)[0][0])


def with_implicit_derivative(
    kernels: Kernels,
    phase: Float[Array, " n"],
    samples: Float[Array, " n"],
    weight: Float[Array, " n"],
    free: Bool[Array, "3 kernels"] | None = None,
) -> Kernels:
    """The same kernels, which were fitted to these samples, with the derivative of that fit.

    The steps of a fit make discrete choices and stop early, so their own derivative says little
    of how its result changes. The derivative here is that of one damped Gauss-Newton step,

        δθ = (JᵀWJ + λD)⁻¹ JᵀW δr,

    where r is what the kernels leave of the samples, J is their Jacobian, and D is the diagonal
    of JᵀWJ. An amplitude, width or centre that is not `free` stays, as does an unused kernel.
    """
    kernels, weight = lax.stop_gradient((kernels, weight))
    used = jnp.broadcast_to(kernels.amplitude != 0, (3, kernels.amplitude.size))
    return _fitted(kernels, phase, samples, weight, used if free is None else used & free)


@jax.custom_jvp
def _fitted(kernels: Kernels, *_: Array) -> Kernels:
    return kernels


def _gauss_newton_step(given: tuple, changes: tuple) -> tuple[Kernels, Kernels]:
    (kernels, phase, _, weight, free), (_, d_phase, d_samples, *_) = given, changes
    with jax.default_matmul_precision("highest"):
        J = kernels.jacobian(phase)
        d_residual = jnp.zeros_like(phase) if isinstance(d_samples, SymbolicZero) else d_samples
        if not isinstance(d_phase, SymbolicZero):  # the same as all the centres moving back
            d_residual += J[:-1].reshape(*free.shape, -1)[2].sum(0) * d_phase
        # With rows of unit length, D is the identity.
        scale = jnp.append(free, True) * lax.rsqrt(J**2 @ weight + 1e-12)
        J *= scale[:, None]
        damped = J * weight @ J.T + DAMPING * jnp.eye(len(J), dtype=J.dtype)
        step = scale * solve(damped, (J @ (weight * d_residual))[:, None])[:, 0]
    amplitude, width, centre = step[:-1].reshape(free.shape)
    return kernels, Kernels(amplitude, width, centre, step[-1])


_fitted.defjvp(_gauss_newton_step, symbolic_zeros=True)
