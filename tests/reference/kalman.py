"""Textbook extended Kalman filters in float64 NumPy. They share no code with ecgjax.

The state is (φ, z) itself, phases are wrapped, and every array has a leading batch axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrapped(vector):
    return np.stack([wrap(vector[:, 0]), vector[:, 1]], -1)


def matrix(a, b, c, d):
    return np.stack(np.broadcast_arrays(a, b, c, d), -1).reshape(-1, 2, 2).astype(float)


def times(m, v):
    return (m @ v[..., None])[..., 0]


@dataclass
class Problem:
    y: np.ndarray  # (batch, n, 2): measured phase and sample
    a: np.ndarray  # (batch, kernels)
    b: np.ndarray
    theta: np.ndarray
    offset: np.ndarray
    pace: np.ndarray
    q_omega: np.ndarray
    q_eta: np.ndarray
    q_shape: float
    r_phase: np.ndarray
    r_noise: np.ndarray
    p_start: np.ndarray
    correlation: np.ndarray  # (batch, n)
    relinearise: bool  # at the estimate, as the papers do; else at the measured phase

    def g(self, phi):
        delta = wrap(phi[:, None] - self.theta)
        return self.offset + np.sum(self.a * np.exp(-(delta**2) / (2 * self.b**2)), -1)

    def slopes(self, phi, a=0, b=0, theta=0):
        delta, b = wrap(phi[:, None] - self.theta) - theta, self.b + b
        return -(self.a + a) * delta / b**2 * np.exp(-(delta**2) / (2 * b**2))

    def linearise(self, k, x):
        """f, A and F Q Fᵀ for the step into sample k. Before sample 0 the beat model is flat."""
        measured = self.y[:, max(k - 1, 0), 0]
        advance = self.y[:, k, 0] - measured
        at = x[:, 0] if self.relinearise else measured
        was = float(k > 0)
        slope = self.slopes(at + advance).sum(-1)
        A = matrix(1, 0, slope - was * self.slopes(at).sum(-1), 1)

        def f(x):
            phi = x[:, 0] if self.relinearise else at
            rise = self.g(phi + advance) - was * self.g(phi) + A[:, 1, 0] * wrap(x[:, 0] - phi)
            return np.stack([wrap(x[:, 0] + advance), x[:, 1] + rise], -1)

        # Columns of F for (ω, η, a, b, θ), the last three by complex-step differentiation.
        by_kernel = [
            self.pace[:, None] * self.slopes(at + advance, **{name: 1e-20j}).imag / 1e-20
            for name in ("a", "b", "theta")
        ]
        F = np.zeros((len(x), 2, 2 + 3 * self.a.shape[1]))
        F[:, 0, 0], F[:, 1] = 1, np.column_stack([slope, np.ones(len(x)), *by_kernel])
        shape = self.q_shape * (0.1 * np.hstack([self.a, self.b, self.b])) ** 2
        variances = np.column_stack([self.q_omega, self.q_eta, shape])
        return f, A, (F * variances[:, None]) @ F.mT

    def start(self):
        x = np.stack([self.y[:, 0, 0], np.zeros(len(self.y))], -1)
        return x, matrix(self.r_phase, 0, 0, self.p_start)


def ekf(p):
    x, P = p.start()
    R, steps = matrix(p.r_phase, 0, 0, p.r_noise), []
    for k in range(p.y.shape[1]):
        f, A, Q = p.linearise(k, x)
        before = x, P
        x, P = predicted = f(x), A @ P @ A.mT + Q
        innovation = p.y[:, k, 1] - x[:, 1], (P + R)[:, 1, 1]
        seen = np.isfinite(p.y[:, k, 1])
        H = matrix(1, 0, 0, seen)
        K = P @ H.mT @ np.linalg.inv(H @ P @ H.mT + R)
        x, P = x + times(K, wrapped(np.nan_to_num(p.y[:, k]) - x)), (np.eye(2) - K @ H) @ P
        steps.append((before, A, predicted, (x, P), innovation))
    return steps


def diff_ekf(p):
    x, P = p.start()
    steps = []
    for k in range(p.y.shape[1]):
        f, A, Q = p.linearise(k, x)
        lam = p.correlation[:, k] * (k > 0)
        Psi, R = matrix(0, 0, 0, lam), matrix(p.r_phase, 0, 0, p.r_noise * (1 - lam**2))
        xi = p.y[:, k] - times(Psi, p.y[:, k - 1])
        H, R_star = A - Psi, Q + R
        J = Q @ np.linalg.inv(R_star)
        A_star = A - J @ H
        S = H @ P @ H.mT + R_star
        K, innovation = P @ H.mT @ np.linalg.inv(S), ((xi - f(x) + times(Psi, x))[:, 1], S[:, 1, 1])
        x = x + times(K, wrapped(xi - f(x) + times(Psi, x)))
        P = (np.eye(2) - K @ H) @ P @ (np.eye(2) - K @ H).mT + K @ R_star @ K.mT
        updated = x, P
        x = f(x) + times(J, wrapped(xi - f(x) + times(Psi, x)))
        P = A_star @ P @ A_star.mT + Q - J @ R_star @ J.mT
        steps.append((updated, A_star, (x, P), (x, P), innovation))
    return steps


def augmented(p):
    """The ordinary filter with the coloured noise ε as a third state. Returns z."""
    x2, P2 = p.start()
    x, P = np.pad(x2, ((0, 0), (0, 1))), np.pad(P2, ((0, 0), (0, 1), (0, 1)))
    H, R, z = np.array([[1.0, 0, 0], [0, 1, 1]]), matrix(p.r_phase, 0, 0, 0), []
    for k in range(p.y.shape[1]):
        f, A2, Q2 = p.linearise(k, x[:, :2])
        lam = p.correlation[:, k] * (k > 0)
        A, Q = (np.pad(m, ((0, 0), (0, 1), (0, 1))) for m in (A2, Q2))
        A[:, 2, 2], Q[:, 2, 2] = lam, p.r_noise * (1 - lam**2)
        x, P = np.column_stack([f(x[:, :2]), lam * x[:, 2]]), A @ P @ A.mT + Q
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + times(K, wrapped(p.y[:, k] - x @ H.T)), (np.eye(3) - K @ H) @ P
        z.append(x[:, 1])
    return np.array(z).T


def moments(steps, smooth):
    """The state's means and covariances, filtered or smoothed by Rauch-Tung-Striebel."""
    states = [step[3] for step in steps]
    for k in range(len(steps) - 1, 0, -1) if smooth else ():
        (x, P), A, (x_next, P_next) = steps[k][:3]
        L = P @ A.mT @ np.linalg.inv(P_next)
        later, later_P = states[k]
        states[k - 1] = x + times(L, wrapped(later - x_next)), P + L @ (later_P - P_next) @ L.mT
    return (np.stack(parts, 1) for parts in zip(*states, strict=True))


def log_likelihood(steps):
    """Of the samples that are not missing, each given those before it."""
    error, variance = np.array([step[4] for step in steps]).transpose(1, 2, 0)
    return np.nansum(norm.logpdf(error, scale=np.sqrt(variance)), -1)


def problem_of(model, signals, params, relinearise):
    """The set-up that ecgjax fitted to a batch of one-window signals at 128 Hz, and their scale."""

    def plain(array):
        return np.asarray(array, float)[:, 0]

    observed, fitted = model._rows
    scale, phase, levels = plain(observed.scale)[:, None], plain(fitted.phase), fitted.levels
    samples = (signals - plain(observed.baseline)) / scale
    lambdas = getattr(params, "lambda_qrs", 0), getattr(params, "lambda_pt", 0)
    return scale, Problem(
        np.stack([phase, samples], -1),
        *map(plain, vars(fitted.kernels).values()),
        pace=np.sqrt(12 * plain(levels.phase)),
        q_omega=params.q_omega * plain(levels.omega),
        q_eta=params.q_signal * plain(levels.signal)
        + params.q_noise * plain(levels.noise)
        + plain(levels.drift),
        q_shape=params.q_shape,
        r_phase=plain(levels.phase),
        r_noise=params.r_scale * plain(levels.noise),
        p_start=plain(levels.noise),
        correlation=np.where(np.abs(phase) < np.pi / 6, *lambdas),
        relinearise=relinearise,
    )


def denoise(model, signals, params, relinearise):
    """The denoised signals and their deviations."""
    scale, problem = problem_of(model, signals, params, relinearise)
    steps = (diff_ekf if params.method.startswith("diff") else ekf)(problem)
    x, P = moments(steps, smooth=params.method.endswith("eks"))
    return scale * x[..., 1], scale * np.sqrt(P[..., 1, 1])
