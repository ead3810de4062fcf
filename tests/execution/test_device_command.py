"""Test `python -m benchmarks.device`. CI also runs all the rows of its table."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ABSENT = "wfdb", "pywt", "pandas", "matplotlib", "h5py", "typer", "rich", "numba"


@pytest.mark.slow
def test_a_row_that_aborts_stops_no_other_and_no_library_for_files_is_needed(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ImportError('it is not installed')\n")
    (tmp_path / "torch.py").write_text("import os; os._exit(134)\n")
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.device", "pytorch", "lms", "--records", "2"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "| pytorch | FAILED" in done.stdout and "1 of 2 rows agree" in done.stdout, done.stderr
    assert done.returncode == 1
