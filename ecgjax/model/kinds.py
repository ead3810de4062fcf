"""Which beats are the heart's usual ones, which come early, and which are of another shape.

The usual shape need not be the commonest: in bigeminy half of the beats are ventricular. So a small
network votes on which beats look conducted, and then compares each beat with their mean.
"""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.grid import neighbours
from ecgjax.execution.medians import median
from ecgjax.execution.vectors import count
from ecgjax.learned.unet import Weights, layer

SPAN = (0.11, 0.2)  # seconds before and after the R peak in which shapes are compared
ALIKE = 0.15  # the squared difference of two shapes, over their powers, up to which they are alike
TINY = 1e-3
NEIGHBOURS = 4  # beats to each side, whose intervals say when one is due
PREMATURE = 0.85  # of the interval before, and of the neighbours' median one
REGULAR = 0.06  # the most by which three in four intervals of a regular rhythm differ from that


class Beat(IntEnum):
    """The kinds in `Waves.kind`."""

    USUAL = 0
    EARLY = 1  # premature, but of the usual shape
    ODD = 2  # of another shape
    UNREADABLE = 3  # detected, but marked in no lead


def shapes_of(clean: Float[Array, " core"], rows: Rows) -> Float[Array, "slots width"]:
    """Each QRS without its baseline, and fading towards both ends."""
    rows = rows._replace(span=SPAN)
    lines = np.linalg.qr(np.vander(rows.seconds, 2))[0]
    taper = np.sqrt(np.hanning(rows.seconds.size))
    level = (np.eye(taper.size) - lines @ lines.T) * taper
    return rows.aligned(rows.slice(clean) @ level) / np.sqrt(taper.size)


def odd(
    network: Weights,
    shapes: Float[Array, "slots width"],
    traits: Float[Array, "slots traits"],
    rows: Rows,
) -> Float[Array, " slots"]:
    """The log-odds that each beat of one lead is of another shape than the usual ones."""
    power = (shapes**2).sum(-1) + TINY
    difference = 1 - 2 * shapes @ shapes.T / (power[:, None] + power)
    alike = jnp.exp(-difference / ALIKE) * rows.used
    templates = alike.sum(-1, keepdims=True) + TINY

    def with_lookalikes(x: Float[Array, "slots k"]) -> Array:
        """What the beats of one shape have in common is steadier than what one of them shows."""
        return jnp.hstack([x, alike @ x / templates])

    share = templates / (rows.used.sum() + 1)
    own = with_lookalikes(
        jnp.hstack([traits, _timing(rows), 2 * share, jnp.log(power[:, None]) / 2])
    )
    own = jax.nn.relu(layer(network, "own", own))
    votes = jax.nn.softmax(jnp.where(rows.used, 2 * layer(network, "vote", own)[:, 0], -1e4))

    usual = votes @ shapes
    usual_power = usual @ usual + TINY
    correlation = shapes @ usual * jax.lax.rsqrt(power * usual_power)
    distance = ((shapes - usual) ** 2).sum(-1) / usual_power
    contrasts = 2 * correlation, jnp.log(distance + 0.01) / 2, jnp.log(power / usual_power)
    seen = jnp.hstack([own, with_lookalikes(jnp.stack(contrasts, -1))])
    hidden = jax.nn.relu(layer(network, "beat", seen) + layer(network, "usual", votes @ seen))
    return 2 * layer(network, "head", jax.nn.relu(layer(network, "hidden", hidden)))[:, 0]


def _timing(rows: Rows) -> Float[Array, "slots 3"]:
    """The logarithms of the mean interval, and of those before and after each beat over it."""
    seconds = jnp.stack(rows.intervals(), -1)
    known, logs = rows.used[:, None] & (seconds < 3), jnp.log(jnp.maximum(seconds, 0.1))
    mean = (logs * known).sum() / (known.sum() + TINY)
    return jnp.hstack([4 * (logs - mean) * known, jnp.full((len(logs), 1), 2 * mean)])


def early(
    rows: Rows, conducted: Bool[Array, " slots"], has_p: Bool[Array, " slots"]
) -> Bool[Array, " slots"]:
    """Conducted beats that come before they are due. In atrial fibrillation none is ever due."""

    def around(x: Array) -> Array:
        """A new first axis with each beat's neighbours."""
        return jnp.delete(neighbours(x, NEIGHBOURS), NEIGHBOURS, 0)

    since, _ = rows.intervals()
    known = conducted & jnp.roll(conducted, 1) & (since < 3)
    others, counted = around(since), around(known)
    # Midway between the two middle ones, which in atrial bigeminy are a short and a long one.
    due = (median(others, counted) - median(-others, counted)) / 2
    regular = count(counted & (jnp.abs(others - due) < REGULAR * due), 0) >= 1.5 * NEIGHBOURS
    sinus = 2 * count(around(has_p & conducted), 0) >= count(around(conducted), 0)
    return known & (since < PREMATURE * jnp.minimum(due, jnp.roll(since, 1))) & (regular | sinus)
