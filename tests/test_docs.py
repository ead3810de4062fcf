"""The examples in the README, the docs and the notebooks run."""

import json
import re
from pathlib import Path

import matplotlib
import pytest

from tests import signals
from tests.cli.helpers import write_record

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.slow(but=["tuning.md"])
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_record(tmp_path / "record", {"II": signals.with_noise(signals.drawn(), 5)})
    names = {}
    for example in sorted(examples(page), key=lambda example: "import torch" in example):
        if "import torch" in example:
            pytest.importorskip("torch", reason="the PyTorch example needs torch; the others ran")
        exec(example, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, monkeypatch):
    """In this process, since a kernel of their own would compile everything again."""
    matplotlib.use("agg")
    monkeypatch.delenv("ECGJAX_DATA", raising=False)  # its synthetic stand-in is far quicker
    if "import torch" in path.read_text("utf-8"):
        pytest.importorskip("torch", reason="needs PyTorch: pip install torch")
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert cells
    exec("\n".join("".join(cell["source"]) for cell in cells), {})
