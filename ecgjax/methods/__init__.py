"""One module per method, and the table that names them all."""

from ecgjax.filters import diff_ekf, ekf, mvss_lms
from ecgjax.filters import lms as fixed_lms
from ecgjax.methods import bank, beat_kf, gaussians, kalman, lms
from ecgjax.methods.base import Method

METHODS: dict[str, Method] = {
    "ekf": kalman.method(ekf, smooth=False),
    "eks": kalman.method(ekf, smooth=True),
    "diff-ekf": kalman.method(diff_ekf, smooth=False),
    "diff-eks": kalman.method(diff_ekf, smooth=True),
    "beat-kf": beat_kf.METHOD,
    "gaussians": gaussians.METHOD,
    "lms": lms.method(fixed_lms),
    "mvss-lms": lms.method(mvss_lms),
    "bank": bank.METHOD,
}
AUTO = "bank"


def concrete(name: str) -> str:
    """The method that this name stands for."""
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise ValueError(f"unknown method {name!r}; choose from auto, {', '.join(METHODS)}")
    return AUTO if name == "auto" else name
