"""`measure`, on signals whose waves were drawn at known heights and directions."""

import jax
import numpy as np
import pytest

import ecgjax
from benchmarks import measures
from benchmarks import waves as benchmark
from ecgjax.api.measuring import amplitudes, frontal_axes, intervals
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH

pytestmark = [
    pytest.mark.xdist_group("waves"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
P, Q, R, S, T = signals.WAVES
TIMES = np.round(signals.beat_times() * FS) / FS  # so that a sample lies on each R peak
CLEAN, TIME = signals.drawn(TIMES), np.arange(LENGTH) / FS
NAMES = ["aVF", "V2", "I", "III"]


def measured(*rows):
    """In one batch, so that the tests share a program."""
    return ecgjax.measure(np.resize(rows, (4, LENGTH)), FS).to_frame()[: len(rows)]


def four_leads(p, qrs, t):
    """`NAMES`, of a record whose waves point in these directions."""
    parts = np.array([signals.drawn(TIMES, waves=waves) for waves in ([P], [Q, R, S], [T])])
    one, two = (np.cos(np.radians(np.subtract([p, qrs, t], lead))) @ parts for lead in (0, 60))
    return signals.with_noise(np.array([two - one / 2, CLEAN, one, two - one]), 35)


def test_amplitudes_are_signed_and_start_from_the_level_before_the_qrs():
    shelf = [(0.08, at, 0.02) for at in (0.065, 0.1, 0.135, 0.17)]
    lifted = signals.drawn(TIMES, waves=(*signals.WAVES, *shelf))
    wandering = 1000 * (CLEAN + 5 + 0.5 * np.sin(0.6 * TIME))
    found = measured(CLEAN, wandering, -CLEAN, lifted)
    heights = [wave[0] for wave in signals.WAVES]
    np.testing.assert_allclose(found.loc[0, [*"pqrst"]], heights, atol=0.045)
    np.testing.assert_allclose(found.loc[1, [*"pqrst"]] / 1000, heights, atol=0.045)
    np.testing.assert_allclose(found.loc[2, [*"pst"]], [-P[0], -R[0], -T[0]], atol=0.03)
    np.testing.assert_allclose(found.st_60[[0, 3]], [0, 0.115], atol=0.02)
    assert found[["p_axis", "qrs_axis", "t_axis"]].isna().all(axis=None)


def test_what_is_absent_clipped_or_unreadable_is_nan():
    without_p = signals.drawn(TIMES, waves=(Q, R, S, T))
    noise = np.random.default_rng(0).standard_normal(LENGTH)
    wide = signals.drawn(TIMES, waves=(P, (1.1, 0, 0.018), T))
    found = measured(signals.with_noise(without_p, 30), np.minimum(wide, 0.6), noise, 0 * noise)
    assert found.loc[:1, [*"prt"]].isna().to_numpy().tolist()[0] == [1, 0, 0]
    assert np.isnan(found.r[1]) and np.isfinite(found.qrs[1])
    assert found[2:].drop(columns="covered").isna().all(axis=None)


@pytest.mark.parametrize(
    ("qrs", "expected"),
    [
        ([0, -0.1, 1, -0.3, 0], [-0.1, 1, -0.3]),
        ([0, 0.5, 1, 0.5, 0], [np.nan, 1, np.nan]),
        ([0, 0.2, -0.6, 1, 0], [np.nan, 1, -0.6]),
        ([0, -0.5, -1, -0.5, 0], [-1, np.nan, np.nan]),
        ([0, -0.5, -1, 0.1, 0.3], [-1, np.nan, np.nan]),
        ([0, 0.1, -1, 0.1, 0.3], [np.nan, 0.1, -1]),
        ([0, -0.1, np.nan, -0.3, 0], [np.nan] * 3),
    ],
    ids=["qRs", "R", "rSR'", "QS", "QS, elevated", "rS, elevated", "gap"],
)
def test_the_deflections_of_a_qrs_get_their_usual_names(qrs, expected):
    np.testing.assert_allclose(amplitudes._deflections(np, np.array(qrs)), expected)


def test_ectopic_beats_change_neither_amplitudes_nor_variability():
    times = np.delete(TIMES, [9, 20])
    mixed = signals.drawn(times) + signals.drawn(TIMES[[9, 20]] - 0.3, waves=signals.VENTRICULAR)
    found = measured(*signals.with_noise(np.array([CLEAN, mixed]), 30))
    nn = 1000 * np.diff(TIMES)
    assert found.sdnn[0] == pytest.approx(nn.std(ddof=1), abs=1)
    assert found.rmssd[0] == pytest.approx(np.sqrt(np.mean(np.diff(nn) ** 2)), abs=1)
    np.testing.assert_allclose(*found[["sdnn", "rmssd"]].to_numpy(), atol=2)
    np.testing.assert_allclose(*found[[*"prt"]].to_numpy(), atol=0.02)


def test_variability_joins_no_intervals_across_an_unusual_beat():
    beats = np.cumsum([0.0, 800, 820, 790, 500, 1100, 900, 880])
    marks = dict.fromkeys(["p_on", "p_peak", "p_off", "qrs_on", "r", "qrs_off"], beats[None])
    marks |= dict.fromkeys(["t_on", "t_peak", "t_off"], beats[None])
    waves = benchmark.as_waves(marks, beats, 1000)
    waves.kind[4] = ecgjax.Beat.EARLY
    expected = np.std([800, 820, 790, 900, 880], ddof=1), np.sqrt(np.mean([400, 900, 400]))
    np.testing.assert_allclose(intervals.variability(waves), expected)
    assert np.isnan(intervals.variability(jax.tree.map(lambda x: x[..., :3], waves))).all()


def test_each_wave_has_its_own_axis_whatever_the_order_of_leads_and_axes():
    directions = [[50, -40, 20], [70, 120, -130]]
    records = np.array([four_leads(*own) for own in directions])
    found = ecgjax.measure(records.transpose(1, 2, 0), FS, axis=1, lead_axis=0, leads=NAMES)
    table = found.to_frame()
    np.testing.assert_allclose(table[["p_axis", "qrs_axis", "t_axis"]], directions, atol=6)
    assert found.r.shape == (4, 2) and table.shape == (2, 12 + 7 * 4)
    np.testing.assert_allclose(table.r_V2, R[0], atol=0.04)
    times = ecgjax.intervals(ecgjax.delineate(records, FS, lead_axis=1))
    for name, expected in vars(times).items():
        np.testing.assert_allclose(table[name], expected, rtol=1e-5)


def test_an_axis_needs_two_different_limb_leads():
    def axis(**sizes):
        return frontal_axes.axis_of(np, np.array([*sizes.values()], float), [*sizes])

    assert axis(I=1, II=1) == pytest.approx(30) and axis(DII=1, MLIII=1) == pytest.approx(90)
    assert axis(**{"Lead I": 0, "-aVR": 1, "ECG aVL": -1, "V1": 9}) == pytest.approx(90)
    assert np.isnan([axis(I=1, V1=1), axis(I=1, II=np.nan), axis(II=1, MLII=1)]).all()


@pytest.mark.slow
def test_under_jit_and_vmap():
    def one(record):
        return ecgjax.measure(record, FS, lead_axis=0, leads=NAMES)

    records = np.float32([four_leads(50, -40, 20), four_leads(70, 60, 10)])
    records[1, 0, FS:] = np.nan
    traced = jit(jax.vmap(one))(records).to_frame()
    plain = ecgjax.measure(records, FS, lead_axis=1, leads=NAMES).to_frame()
    assert np.isnan(plain.r_aVF[1]) and plain.qrs_axis[1] == pytest.approx(60, abs=3)
    np.testing.assert_allclose(traced, plain, rtol=0.02, atol=0.01)


def test_the_median_beat_is_zero_before_its_qrs():
    tall = signals.drawn(TIMES, waves=(P, Q, R, S, (0.8, *T[1:]))) + 3
    beat = ecgjax.median_beat(np.tile(tall, (4, 1)), FS)
    isoelectric = (beat.seconds > -0.09) & (beat.seconds < -0.06)
    np.testing.assert_allclose(beat.signal[0, isoelectric], 0, atol=0.015)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"leads": NAMES}, "pass lead_axis too"),
        ({"lead_axis": 0, "leads": NAMES[:3]}, "3 names"),
        ({"lead_axis": 0, "leads": "aVFI"}, "list of names"),
        ({"lead_axis": 0, "leads": ["I"] * 4}, "name of its own"),
    ],
)
def test_bad_names_are_refused(options, says):
    with pytest.raises((ValueError, TypeError), match=says):
        ecgjax.measure(np.tile(CLEAN, (4, 1)), FS, **options)


def test_amplitudes_agree_with_those_at_the_cardiologists_marks(data):
    records = benchmark.ludb()[::4]
    errors = measures.amplitude_errors(records, np.array([x.leads for x in records]))
    assert all(np.nanmedian(x) < 12 and np.isnan(x).mean() < 0.05 for x in errors.values())
