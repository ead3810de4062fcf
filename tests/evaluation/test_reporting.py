"""Loading clips and noise, comparing methods, plotting, and `ecgjax evaluate`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecgjax import evaluation, io
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

CLEAN = signals.drawn()


def write(path, fs=FS, unit="mV", **leads):
    path.parent.mkdir(exist_ok=True)
    io.write(io.Recording(tuple(io.Channel(k, x, fs, unit) for k, x in leads.items())), path)


def random_table(methods=("old", "a", "b"), shifts=(0, 0.3, 1)):
    index = [range(8), ["white", "pink"], [0, 5], methods]
    table = pd.MultiIndex.from_product(index, names=["record", "noise", "snr", "method"])
    scores = np.random.default_rng(0).normal(np.resize(shifts, len(table)))
    return table.to_frame(index=False).assign(snr_improvement=scores)


def test_clips_are_whole_in_millivolts_and_named_by_their_record(tmp_path):
    gap = np.where(np.arange(CLEAN.size) == 15 * FS, np.nan, CLEAN)
    write(tmp_path / "a.hea", RESP=0 * CLEAN + 1, II=CLEAN + 2, V1=-gap)
    write(tmp_path / "b/a.hea", unit="uV", V1=-1000 * CLEAN, II=1000 * CLEAN)
    write(tmp_path / "short.hea", II=CLEAN[:500], V1=CLEAN[:500])
    with pytest.warns(UserWarning, match="short.hea has no whole clip of 10 s"):
        first = evaluation.load_clips(tmp_path)
        both = evaluation.load_clips(tmp_path, leads=["v1", "II"], clips=2)
        with pytest.raises(ValueError, match="have the leads.*name some"):
            evaluation.load_clips(tmp_path, leads="all")
    assert (first.fs, first.leads, first.names) == (FS, None, ["a"] * 3 + ["b/a"] * 3)
    thirds = CLEAN.reshape(3, -1)
    np.testing.assert_allclose(first.signal, [*thirds, *-thirds], atol=0.1)
    assert both.leads == ["V1", "II"] and both.names == ["a", "a", "b/a", "b/a"]
    np.testing.assert_allclose(both.signal[:, 0], -thirds[[0, 2, 0, 1]], atol=0.1)
    with pytest.raises(ValueError, match="a.hea: it has no channel 'V9'"):
        evaluation.load_clips(tmp_path, leads="V9")


def test_rates_that_differ_are_resampled_only_when_asked(tmp_path):
    write(tmp_path / "a.hea", II=CLEAN)
    write(tmp_path / "b.hea", fs=360, II=signals.drawn(fs=360))
    with pytest.raises(ValueError, match="128 and 360 Hz.*resample_to"):
        evaluation.load_clips(tmp_path)
    clips = evaluation.load_clips(tmp_path, 30, resample_to=FS)
    np.testing.assert_allclose(*clips.signal, atol=0.02)


def test_noise_is_the_second_half_of_the_records_that_are_there(tmp_path):
    with pytest.raises(FileNotFoundError, match="ma, em, bw"):
        evaluation.load_noise(tmp_path, FS)
    write(tmp_path / "em.hea", fs=360, noise1=np.repeat([0.0, 1.0], 3600))
    ((name, noise),) = evaluation.load_noise(tmp_path, FS).items()
    assert name == "em"
    np.testing.assert_allclose(noise, np.ones((1, 10 * FS)), atol=0.01)


def test_each_condition_is_tested_on_its_own_and_holm_adjusts_for_all():
    table = random_table()
    plain = evaluation.compare(table, "old", by=["noise", "snr"])
    scores = table.set_index(["noise", "snr", "method"]).sort_index().snr_improvement
    for (noise, snr, method), p in plain.p.items():
        test = stats.ttest_rel(*(scores[noise, snr, x].to_numpy() for x in (method, "old")))
        assert p == pytest.approx(test.pvalue)
    holm = evaluation.compare(table, "old", by=["noise", "snr"], correction="holm")
    factor = {p: len(plain) - rank for rank, p in enumerate(sorted(plain.p))}
    expected = [min(max(q * factor[q] for q in factor if q <= p), 1) for p in plain.p]
    np.testing.assert_allclose(holm.p, expected)
    assert len(holm) == 8 and holm.drop(columns="p").equals(plain.drop(columns="p"))
    with pytest.raises(ValueError, match='"holm" or None'):
        evaluation.compare(table, "old", correction="bonferroni")


def test_a_case_is_left_out_only_if_no_method_has_a_score():
    table = random_table()
    lacking = table.assign(snr_improvement=table.snr_improvement.where(table.record > 0))
    expected = evaluation.compare(table[table.record > 0], "old", by="noise")
    pd.testing.assert_frame_equal(evaluation.compare(lacking, "old", by="noise"), expected)
    table.loc[1, "snr_improvement"] = np.nan
    with pytest.raises(ValueError, match="'a' has no finite"):
        evaluation.compare(table, "old")


def test_the_figure_has_the_means_and_a_legend_that_covers_no_panel():
    methods = ["_first", r"$\broken$", *(f"method number {n}" for n in range(11))]
    table = random_table(methods, range(13)).assign(prd=1.0)
    figure = evaluation.plot(table, ["snr_improvement", "prd"])
    assert figure._repr_png_().startswith(b"\x89PNG") and len(figure.axes) == 4
    (legend,), lines = figure.legends, figure.axes[1].lines
    assert [text.get_text() for text in legend.get_texts()] == methods
    assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 13
    means = table.groupby(["noise", "method", "snr"]).snr_improvement.mean()
    np.testing.assert_allclose(lines[0].get_ydata(), means["pink", "_first"])
    with pytest.raises(ValueError, match="no column 'st_error'"):
        evaluation.plot(table, "st_error")


@pytest.mark.xdist_group("waves")
def test_the_command_takes_metrics_and_several_leads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    leads = {"I": 0.4 * CLEAN, "II": CLEAN, "III": 0.6 * CLEAN, "V1": -CLEAN}
    for name in ("007", "=b"):
        write_record(tmp_path / name / "x", leads)
    cases = "--methods", "highpass,bandpass", "--noises", "white", "--snrs", "6"
    more = "--leads", "all", "--metrics", "st_error,beats_erased", "--against", "highpass"
    assert "Mean st_error" in run("evaluate", "007", "=b", *cases, *more).output
    table = pd.read_csv("results/evaluation.csv")
    assert [*table][3:] == ["method", "st_error", "beats_erased"]
    assert [*table.record] == ["007/x", "'=b/x"] * 2 and not table.beats_erased.any()
    tests = pd.read_csv("results/comparison.csv", index_col="metric")
    assert tests.difference["st_error"] < 0 and tests.p["beats_erased"] == 1
    assert "unknown metric 'st'" in run("evaluate", "--metrics", "st", code=2).output
    assert "one lead" in run("evaluate", "--leads", "I,II", code=2).output
