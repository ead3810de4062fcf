"""One module for each built-in method, and the table that names them all."""

import json
from importlib import resources

from ecgjax.filters import beat_kf as beat_filter
from ecgjax.filters import diff_ekf, ekf, mvss_lms
from ecgjax.filters import lms as fixed_lms
from ecgjax.learned import gains
from ecgjax.methods import bank, beat_kf, gaussians, kalman, lms
from ecgjax.methods.method import Method, built_in

_DEFAULTS = json.loads(resources.files(__name__).joinpath("defaults.json").read_text())

METHODS: dict[str, Method] = {
    name: built_in(algorithm, params(name, **_DEFAULTS[name]))
    for name, algorithm, params in (
        ("ekf", kalman.algorithm(ekf, smooth=False), ekf.Params),
        ("eks", kalman.algorithm(ekf, smooth=True), ekf.Params),
        ("diff-ekf", kalman.algorithm(diff_ekf, smooth=False), diff_ekf.Params),
        ("diff-eks", kalman.algorithm(diff_ekf, smooth=True), diff_ekf.Params),
        ("beat-kf", beat_kf.ALGORITHM, beat_filter.Params),
        ("gaussians", gaussians.ALGORITHM, gaussians.Params),
        ("lms", lms.algorithm(fixed_lms), fixed_lms.Params),
        ("mvss-lms", lms.algorithm(mvss_lms), mvss_lms.Params),
        ("bank", bank.ALGORITHM, gains.Params),
    )
}
AUTO = "bank"
