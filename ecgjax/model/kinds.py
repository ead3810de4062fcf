"""Classification of beats as usual, early or of another shape.

The usual shape is that of normally conducted beats. It need not be the most common one: in
bigeminy, half of the beats are ventricular. So a small network first weights the beats by how much
they look conducted, and then compares each beat with the weighted mean.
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
# Two shapes have a similarity of 1/e if their squared difference is this fraction of their summed
# powers.
SIMILARITY_SCALE = 0.15
EPSILON = 1e-3
NEIGHBOURS = 4  # beats to each side, whose median RR interval is the expected one
PREMATURE = 0.85  # an early beat's interval is below this fraction of the previous and the expected
REGULAR = 0.06  # in a regular rhythm, 3 in 4 intervals are within this fraction of the expected one


class Beat(IntEnum):
    """The kinds of beat, which are the values of `Waves.kind`.

    The members are integers, so they can be compared with that array. Its unused slots hold -1.

    Attributes:
        USUAL: A beat with the record's normally conducted shape, which need not be its most common
            shape.
        EARLY: A premature beat of the usual shape. Its RR interval is less than 0.85 of both the
            previous interval and the median of the eight around it. The beats around it must have
            P waves or be regular, so no beat in atrial fibrillation is early.
        ODD: A beat of another shape, such as a ventricular beat.
        UNREADABLE: A beat that was detected, but whose waves could not be marked in any lead.

    Examples:
        >>> import numpy as np
        >>> import ecgjax
        >>> kind = np.array([0, 0, 2, 0, -1])  # as in Waves.kind
        >>> int((kind == ecgjax.Beat.ODD).sum())
        1
        >>> ecgjax.Beat(1).name
        'EARLY'
    """

    USUAL = 0
    EARLY = 1
    ODD = 2
    UNREADABLE = 3


def shapes_of(clean: Float[Array, " core"], rows: Rows) -> Float[Array, "slots width"]:
    """Return each beat's QRS, with its linear trend removed and tapered towards both ends."""
    rows = rows._replace(span=SPAN)
    trends = np.linalg.qr(np.vander(rows.seconds, 2))[0]
    taper = np.sqrt(np.hanning(rows.seconds.size))
    detrend = (np.eye(taper.size) - trends @ trends.T) * taper
    return rows.aligned(rows.slice(clean) @ detrend) / np.sqrt(taper.size)


def odd(
    network: Weights,
    shapes: Float[Array, "slots width"],
    traits: Float[Array, "slots traits"],
    rows: Rows,
) -> Float[Array, " slots"]:
    """Return the log-odds that each beat of one lead is not of the usual shape.

    `traits` are the features of each beat that the U-Net of `boundaries` gives.
    """
    power = (shapes**2).sum(-1) + EPSILON
    difference = 1 - 2 * shapes @ shapes.T / (power[:, None] + power)
    similarity = jnp.exp(-difference / SIMILARITY_SCALE) * rows.used
    group_size = similarity.sum(-1, keepdims=True) + EPSILON

    def with_group_mean(x: Float[Array, "slots k"]) -> Array:
        """Append the mean features of similar beats, which are less noisy than one beat's own."""
        return jnp.hstack([x, similarity @ x / group_size])

    share = group_size / (rows.used.sum() + 1)
    own = with_group_mean(
        jnp.hstack([traits, _timing(rows), 2 * share, jnp.log(power[:, None]) / 2])
    )
    own = jax.nn.relu(layer(network, "own", own))
    votes = jax.nn.softmax(jnp.where(rows.used, 2 * layer(network, "vote", own)[:, 0], -1e4))

    usual = votes @ shapes
    usual_power = usual @ usual + EPSILON
    correlation = shapes @ usual * jax.lax.rsqrt(power * usual_power)
    distance = ((shapes - usual) ** 2).sum(-1) / usual_power
    contrasts = 2 * correlation, jnp.log(distance + 0.01) / 2, jnp.log(power / usual_power)
    features = jnp.hstack([own, with_group_mean(jnp.stack(contrasts, -1))])
    hidden = layer(network, "beat", features) + layer(network, "usual", votes @ features)
    hidden = jax.nn.relu(hidden)
    return 2 * layer(network, "head", jax.nn.relu(layer(network, "hidden", hidden)))[:, 0]


def _timing(rows: Rows) -> Float[Array, "slots 3"]:
    """Return the log RR intervals before and after each beat minus their mean, and that mean."""
    seconds = jnp.stack(rows.intervals(), -1)
    known, logs = rows.used[:, None] & (seconds < 3), jnp.log(jnp.maximum(seconds, 0.1))
    mean = (logs * known).sum() / (known.sum() + EPSILON)
    return jnp.hstack([4 * (logs - mean) * known, jnp.full((len(logs), 1), 2 * mean)])


def early(
    rows: Rows, conducted: Bool[Array, " slots"], has_p: Bool[Array, " slots"]
) -> Bool[Array, " slots"]:
    """Mark the conducted beats that come prematurely.

    The surrounding beats must be regular or have P waves, which excludes atrial fibrillation.
    """

    def around(x: Array) -> Array:
        """Stack the values of each beat's neighbours along a new first axis."""
        return jnp.delete(neighbours(x, NEIGHBOURS), NEIGHBOURS, 0)

    since, _ = rows.intervals()
    known = conducted & jnp.roll(conducted, 1) & (since < 3)
    others, counted = around(since), around(known)
    # Average the lower and upper medians. In atrial bigeminy, one is a short interval and one a
    # long.
    expected = (median(others, counted) - median(-others, counted)) / 2
    is_close = jnp.abs(others - expected) < REGULAR * expected
    regular = count(counted & is_close, 0) >= 1.5 * NEIGHBOURS
    sinus = 2 * count(around(has_p & conducted), 0) >= count(around(conducted), 0)
    premature = since < PREMATURE * jnp.minimum(expected, jnp.roll(since, 1))
    return known & premature & (regular | sinus)
