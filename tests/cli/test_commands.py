import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb

import ecgjax
from ecgjax import plotting
from ecgjax.bulk import recordings
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS


def test_help_does_not_load_jax():
    script = "import sys, ecgjax.cli; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_demo_with_default_jax_settings(tmp_path):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "ecgjax", "demo"]
    output = subprocess.check_output(command, cwd=tmp_path, env=plain, text=True)
    assert list(Path(plain["XDG_CACHE_HOME"]).glob("ecgjax/programs-*/*")), "nothing was kept"
    gains = [float(line.split()[5]) for line in output.splitlines() if "SNR up" in line]
    assert len(gains) == 4 and min(gains) > 10
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_denoise_keeps_leads_units_rate_and_other_channels(tmp_path):
    clean = signals.drawn()
    noisy = signals.with_noise(clean, 0)
    write_record(tmp_path / "rec", {"II": noisy, "RESP": np.sin(np.arange(clean.size) / 50)})
    run("denoise", tmp_path / "rec", "-o", tmp_path / "out", "--plot")
    before, after = (wfdb.rdrecord(tmp_path / name) for name in ("rec", "out/rec"))
    assert (after.sig_name, after.units, after.fs) == (["II", "RESP"], ["mV", "mV"], FS)
    assert signals.gain_db(clean, noisy, after.p_signal[:, 0]) > 10
    np.testing.assert_array_equal(after.p_signal[:, 1], before.p_signal[:, 1])
    assert (tmp_path / "out/rec.png").exists()


@pytest.mark.xdist_group("bank")
def test_quality_lists_the_spans_below_one_half_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    samples = signals.with_noise(signals.drawn(seconds=300), 25)
    samples[170 * FS : 220 * FS] = 0.2  # the first block ends in between
    write_record(tmp_path / "rec", {"II": samples})
    run("denoise", tmp_path / "rec", "-o", tmp_path / "out", "--quality", "--plot")
    spans = pd.read_csv(tmp_path / "out/rec.quality.csv")
    assert spans[["channel", "name"]].values.tolist() == [[0, "II"]]
    np.testing.assert_allclose(spans[["start (s)", "end (s)"]], [[170, 220]], atol=1.5)
    assert "quality.csv" not in run("denoise", tmp_path / "out", "-o", tmp_path / "again").output


def test_a_figure_shades_the_spans_that_it_shows():
    trace = plotting.Trace("II", FS, *[signals.drawn()] * 2, np.array([[1, 2], [8, 25], [26, 28]]))
    shaded = plotting.before_and_after([trace], "", start=5).axes[1].patches
    assert [(patch.get_x(), patch.get_width()) for patch in shaded] == [(8, 7)]


@pytest.mark.xdist_group("lms")
def test_tune_writes_what_denoise_reads(tmp_path):
    clean = signals.drawn(seconds=80)
    write_record(tmp_path / "noisy/rec", {"II": signals.with_noise(clean, 0)})
    write_record(tmp_path / "clean/rec", {"II": clean})
    ecgjax.save_params(ecgjax.default_params("lms").replace(mu=0.3), tmp_path / "start.json")
    files = "--clean", tmp_path / "clean", "--params", tmp_path / "start.json"
    run("tune", tmp_path / "noisy", *files, "--steps", 15, "-o", tmp_path / "p.json")
    tuned = ecgjax.load_params(tmp_path / "p.json")
    assert tuned.method == "lms" and tuned.mu < 0.15
    run("denoise", tmp_path / "noisy", "--params", tmp_path / "p.json", "-o", tmp_path / "out")
    noisy, output = (wfdb.rdsamp(tmp_path / name)[0][:, 0] for name in ("noisy/rec", "out/rec"))
    np.testing.assert_allclose(output, ecgjax.denoise(noisy, FS, params=tuned), atol=1e-3)
    assert (
        "is an input"
        in run("tune", tmp_path / "noisy", "-o", tmp_path / "noisy/rec.dat", code=2).output
    )


def test_evaluate_a_folder_with_recorded_noise(tmp_path, clean):
    for name, row in zip("ab", clean, strict=False):
        write_record(tmp_path / "records" / name, {"II": row})
    write_record(tmp_path / "nstdb/ma", {"noise1": np.random.default_rng(0).normal(size=20_000)})
    cases = "--methods", "auto,eks", "--noises", "pink,ma", "--snrs", "-5,5"
    run("evaluate", tmp_path / "records", *cases, "--nstdb", tmp_path / "nstdb", "-o", tmp_path)
    table = pd.read_csv(tmp_path / "evaluation.csv")
    assert len(table) == 16 and set(table.method) == {"auto", "eks"}
    assert table[table.snr == -5].snr_improvement.min() > 2
    assert (tmp_path / "evaluation.png").exists()


def test_a_wrong_option_is_one_line(tmp_path):
    output = run("denoise", tmp_path, "-o", tmp_path / "out", "--method", "x", code=2).output
    assert output.startswith("error: unknown method 'x'") and output.count("\n") == 1
