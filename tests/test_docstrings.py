"""Each public docstring explains its arguments and fields, with examples that run."""

import dataclasses
import doctest
import inspect
import re
import typing
from enum import Enum
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name

import matplotlib
import pytest

import ecgjax

REFERENCE = "".join(
    page.read_text("utf-8") for page in Path(__file__).parents[1].glob("docs/reference/*.md")
)
NAMES = re.findall(r"auto(?:class|function):: (\S+)", REFERENCE)
NAMES += [f"ecgjax.evaluation.{name}" for name in ecgjax.evaluation.__all__]  # all are rendered
NAMES = sorted(name for name in NAMES if ".torch." not in name or find_spec("torch"))


def explained(thing, *headings):
    """The names that have an explanation under these headings of a docstring."""
    sections = dict(re.findall(r"(?m)^(\w[\w ]*):\n((?:(?:    .*)?\n)*)", docstring(thing) + "\n"))
    text = "".join(sections.get(heading, "") for heading in headings)
    return set(re.findall(r"(?m)^    \**(\w+): \S", text))


def docstring(thing):
    return inspect.cleandoc(thing.__doc__ or "")


def arguments(function):
    """With the keys of `**options`, if those are declared."""
    names = set()
    for name, parameter in inspect.signature(function).parameters.items():
        names.add(name)
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            names |= set(typing.get_args(parameter.annotation)[0].__annotations__)
    return names - {"self", "cls"}


def fields(kind):
    """Those that a class adds to its bases'. None if it is no container of fields."""
    if issubclass(kind, Enum):
        return set(kind.__members__)
    if dataclasses.is_dataclass(kind) or issubclass(kind, tuple):
        return {name for name in inspect.get_annotations(kind) if not name.startswith("_")}
    return None


def members(name):
    """The members of a class that the reference shows."""
    excluded = re.search(rf":: {name}\n +:exclude-members: (.*)", REFERENCE)
    public = {x for x in vars(resolve_name(name)) if not x.startswith(("_", "tree_"))}
    return public - set(excluded[1].split(", ") if excluded else ())


def test_every_public_name_is_in_the_reference():
    public = {f"ecgjax.{name}" for name in ecgjax.__all__}
    public |= {f"ecgjax.io.{name}" for name in ecgjax.io.__all__}
    for module in ("ekf", "diff_ekf", "smoother", "beat_kf", "lms", "mvss_lms"):
        public |= {f"ecgjax.filters.{module}.init", f"ecgjax.filters.{module}.step"}
    assert public - set(NAMES) == set()


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_and_field_is_explained(name):
    thing = resolve_name(name)
    assert docstring(thing) and not docstring(thing).startswith(f"{thing.__name__}(")
    if not inspect.isclass(thing):
        assert explained(thing, "Args", "Keyword Args") == arguments(thing)
        assert "Returns:" in docstring(thing) or inspect.signature(thing).return_annotation is None
        return
    if (expected := fields(thing)) is None:
        expected = set() if issubclass(thing, Warning) else arguments(thing)
    assert expected <= explained(thing, "Args", "Attributes")
    for member in members(name) - expected:
        value = getattr(thing, member)
        if inspect.isroutine(value) or isinstance(value, property):
            assert docstring(value), member
        if inspect.isroutine(value):
            assert explained(value, "Args") == arguments(value), member


def test_every_function_that_users_start_with_has_an_example():
    functions = [name for name in NAMES if inspect.isfunction(resolve_name(name))]
    lacking = [name for name in functions if ">>>" not in docstring(resolve_name(name))]
    assert [name for name in lacking if not name.endswith(".init")] == []  # `step` shows those


def examples(name):
    found = doctest.DocTestFinder().find(resolve_name(name), name, globs={})
    return [test for test in found if test.examples]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "ecgjax.adapt"))
        for name in filter(examples, NAMES)
    ],
)
def test_examples(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in examples(name):
        runner.run(test)
    assert runner.tries and not runner.failures
