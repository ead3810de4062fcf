"""Whether one method beats another, from the table of a sweep."""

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
    """Test each method against one of them, by Student's t, paired by record.

    A record's cases are not independent, so they are averaged first. Cases in which no method has
    a score, because the reference lacks the wave, are left out.

    Args:
        table: What `sweep` returned.
        against: The label of the method to compare the others with.
        metric: The column to compare.
        by: Columns such as "noise" and "snr". Each of their combinations is tested on its own.
        correction: "holm" adjusts `p` for the number of rows in the result.

    Returns:
        A row for each condition and other method: the mean `difference` from `against`, its 95%
        interval from `low` to `high`, and a two-sided `p`. The interval is never adjusted.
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
    """A row for each record, and a column for each method."""
    # Rows that share a record's name, noise and SNR are its clips, in the same order for all.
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
    from scipy import stats

    mean = differences.mean()
    if differences.nunique() == 1:
        return mean, mean, mean, float(mean == 0)
    test = stats.ttest_1samp(differences, 0)
    return mean, *test.confidence_interval(0.95), test.pvalue


def _holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """The k-th smallest of m values is multiplied by m − k + 1, and none overtakes a larger one."""
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(p.size, 0, -1))
    return np.minimum(adjusted, 1)
