import numpy as np
import wfdb
from typer.testing import CliRunner

from ecgjax.cli import app
from tests.signals import FS


def run(*arguments, code=0):
    result = CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def write_record(path, channels):
    path.parent.mkdir(parents=True, exist_ok=True)
    count, samples = len(channels), np.column_stack([*channels.values()])
    names, folder = list(channels), str(path.parent)
    wfdb.wrsamp(path.name, FS, ["mV"] * count, names, samples, fmt=["16"] * count, write_dir=folder)
