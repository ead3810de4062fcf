"""Whether one method beats another, from the table of a sweep."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

CASE = ["record", "noise", "snr"]


def compare(
    table: "pd.DataFrame", against: str, *, metric: str = "snr_improvement"
) -> "pd.DataFrame":
    """For each other method: the mean difference from `against`, its 95% interval, and p.

    A record's cases are not independent, so they are averaged first. The interval and the
    two-sided test are Student's, paired by record.
    """
    import pandas as pd
    from scipy import stats

    if missing := [name for name in (*CASE, "method", metric) if name not in table]:
        raise ValueError(f"the table has no column {missing[0]!r}; pass one that sweep made")
    methods = [*table["method"].unique()]
    if against not in methods:
        raise ValueError(f"the table has no method {against!r}; it has {methods}")
    # Rows that share a record's name, noise and SNR are its clips, in the same order for all.
    clip = table.groupby([*CASE, "method"]).cumcount().to_numpy()
    scores = table.assign(clip=clip).pivot(index=[*CASE, "clip"], columns="method", values=metric)
    if not (is_finite := np.isfinite(scores).all()).all():
        raise ValueError(
            f"{is_finite.idxmin()!r} has no finite {metric} for some cases, so they cannot be "
            "paired; leave those cases out for every method"
        )
    by_record = scores.groupby("record").mean().astype(float)
    if len(by_record) < 2:
        raise ValueError("a comparison needs two records or more")
    rows = {}
    for method in (method for method in methods if method != against):
        apart = by_record[method] - by_record[against]
        rows[method] = apart.mean(), 0.0, 0.0, 1.0
        if apart.any():
            test = stats.ttest_1samp(apart, 0)
            rows[method] = apart.mean(), *test.confidence_interval(0.95), test.pvalue
    columns = ["difference", "low", "high", "p"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")
