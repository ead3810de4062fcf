"""The shapes in the type annotations of the numerical packages are those of the real arrays."""

import subprocess
import sys
from pathlib import Path


def test_annotated_shapes_hold_at_run_time():
    """In a process of its own, since the checks are added when ecgjax is imported."""
    command = [sys.executable, "-m", "tests.shapes"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
