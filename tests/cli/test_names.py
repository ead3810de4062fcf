"""Names of files and records are treated as plain text, whatever characters they contain."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb

from ecgjax import io
from ecgjax.io import identifiers
from ecgjax.io.wfdb import marks
from tests import signals
from tests.cli.helpers import run
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")
NOISY = signals.with_noise(signals.drawn(), 20)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encode", [False, True])
def test_every_identifier_has_its_row_and_its_annotations(encode):
    names = ["陈静", "陈晶", "p7", "P7", "x" * 300]
    np.savez("s.npz", x=[NOISY] * 5, id=[x.encode() for x in names] if encode else names)
    words = f"s.npz --axes record,time --id-variable id --annotations marks -o t.csv --fs {FS}"
    run("measure", *words.split())
    assert pd.read_csv("t.csv")["name"].tolist() == names
    assert Path("t.csv").read_text("utf-8").startswith("\ufeffname,")
    assert len(os.listdir("marks")) == 5 and len(wfdb.rdann("marks/s_P7_record3", "lead0").sample)


def test_an_identifier_that_looks_like_a_generated_name_is_kept():
    names = identifiers.for_files(["a", "a", "a_record0", "", "record3", "b c", "Jörg"])
    assert names[1:3] == ["a_record1", "a_record0"] and names[4:] == ["record3", "b_c", "Jorg"]
    assert len(set(names)) == 7


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such names")
@pytest.mark.parametrize("words", ["denoise -o out", "measure -o t.csv"])
def test_a_name_is_not_interpreted_as_an_escape_code_or_as_math(words):
    np.save(name := "a\x1b]0;b\x07\x9b\n$\\c$.npy", NOISY)
    printed = run(*words.split(), name, "--fs", FS, "--plot").output
    assert r"a\x1b]0;b\x07\x9b\n$" in printed and not set(printed) & set("\x1b\x07\x9b")


def annotation_keys(annotations):
    return {*zip(annotations.sample, annotations.num, annotations.chan, strict=True)}


def test_marks_at_one_sample_differ_in_their_number():
    beat = np.array([[10, 20, 30, 30, 30, 50, 50, 70, 90]], float)
    marks.write(beat, np.array([0]), np.array([[90, 200]]), FS, Path("a.ii"))
    found = wfdb.rdann("a", "ii")
    assert "".join(found.symbol) == "(p)(N)(t)~~" and len(annotation_keys(found)) == 11
    assert found.sample.tolist() == [*beat[0], 90, 200]


def test_text_annotations_at_one_sample_differ_in_their_number():
    notes = [io.Annotation(onset, None, f"n{i}") for i, onset in enumerate([0, 0, *[2] * 200, 3])]
    io.write(io.Recording((io.Channel("II", NOISY, FS),), annotations=tuple(notes)), "a.hea")
    found = wfdb.rdann("a", "note")
    assert found.aux_note == [note.text for note in notes] and len(annotation_keys(found)) == len(
        notes
    )
