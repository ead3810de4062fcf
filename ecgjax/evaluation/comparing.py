"""Paired statistical tests between the methods in the table of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pandas as pd

CASE = ["record", "noise", "snr"]


def compare(
    table: "pd.DataFrame",
    against: str,
    *,
    metric: str = "snr_improvement",
    by: str | Sequence[str] = (),
    correction: Literal["holm"] | None = None,
) -> "pd.DataFrame":
    """Test each method against a reference method, with Student's t-test paired by record.

    A case is one clip with one noise at one SNR. The cases of a record are not independent, so
    their scores are averaged first. A case is left out if no method has a score for it, which
    happens when the clean signal lacks the wave that the metric measures.

    Args:
        table: The table that `sweep` returned.
        against: The label of the method that the others are compared with.
        metric: The name of the column to compare.
        by: The name of a column or a list of names, such as "noise" and "snr". Each combination of
            their values is tested separately. By default, all cases are pooled.
        correction: "holm" adjusts `p` for the number of rows in the result, by Holm's step-down
            method. None leaves `p` unadjusted. The confidence intervals are never adjusted.

    Returns:
        A pandas table with a row for each other method and each combination in `by`. The column
        `difference` is the mean of the method's score minus the score of `against`, in the metric's
        unit. `low` and `high` are its 95% confidence interval, and `p` is the two-sided p-value.

    Raises:
        ValueError: If a column or `against` is not in the table, if fewer than two records have a
            score, or if one method lacks a finite score for a case that is not left out.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> table = evaluation.sweep(
        ...     1, clean, 128, methods=["bandpass", "wavelet"], noises=["white"], snrs=[0, 5],
        ...     metrics=["snr_improvement"],
        ... )
        >>> result = evaluation.compare(table, against="bandpass")
        >>> list(result.index), list(result.columns)
        (['wavelet'], ['difference', 'low', 'high', 'p'])
    """
    import pandas as pd

    by = [by] if isinstance(by, str) else list(by)
    check_columns(table, *CASE, "method", metric, *by)
    if correction not in ("holm", None):
        raise ValueError(f'correction must be "holm" or None, not {correction!r}')
    if {"record", "method"} & {*by}:
        raise ValueError("by takes conditions such as noise and snr, and neither record nor method")
    methods = [*table["method"].unique()]
    if against not in methods:
        raise ValueError(f"the table has no method {against!r}; it has {methods}")
    rows = []
    for condition, part in table.groupby(by, sort=False, dropna=False) if by else [((), table)]:
        means = _by_record(part, metric, methods)
        for method in (method for method in methods if method != against):
            rows.append((*condition, method, *_paired_test(means[method] - means[against])))
    columns = [*by, "method", "difference", "low", "high", "p"]
    result = pd.DataFrame(rows, columns=columns).set_index([*by, "method"])
    return result.assign(p=_holm(result["p"].to_numpy(float))) if correction else result


def check_columns(table: "pd.DataFrame", *names: str) -> None:
    if missing := [name for name in names if name not in table]:
        raise ValueError(f"the table has no column {missing[0]!r}; it has {[*table.columns]}")


def _by_record(table: "pd.DataFrame", metric: str, methods: list[str]) -> "pd.DataFrame":
    """Return the mean scores, with a row for each record and a column for each method."""
    # The clips of one record share its name. They are in the same order for every method, so
    # numbering them pairs them across the methods.
    clip = table.groupby([*CASE, "method"]).cumcount().to_numpy()
    scores = table.assign(clip=clip).pivot(index=[*CASE, "clip"], columns="method", values=metric)
    scores = scores.reindex(columns=methods).dropna(how="all").astype(float)
    if not (is_finite := np.isfinite(scores).all()).all():
        raise ValueError(
            f"{is_finite.idxmin()!r} has no finite {metric} for some cases, so they cannot be "
            "paired; leave those cases out for every method"
        )
    means = scores.groupby("record").mean()
    if len(means) < 2:
        raise ValueError(f"a comparison needs two records or more that have a {metric}")
    return means


def _paired_test(differences: "pd.Series") -> tuple[float, float, float, float]:
    """Return the mean difference, the two ends of its 95% confidence interval, and the p-value."""
    from scipy import stats

    mean = differences.mean()
    if differences.nunique() == 1:  # the t-test is undefined for a variance of zero
        return mean, mean, mean, float(mean == 0)
    test = stats.ttest_1samp(differences, 0)
    return mean, *test.confidence_interval(0.95), test.pvalue


def _holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Adjust p-values by Holm's step-down method.

    The k-th smallest of m values is multiplied by m − k + 1. A running maximum keeps their order.
    """
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(p.size, 0, -1))
    return np.minimum(adjusted, 1)
