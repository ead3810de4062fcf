"""Reading, writing and checking manifest.json, which records how the weights were trained.

A stage is the part of training that makes one file of weights. Its entry in the manifest holds the
commit, seed, steps, time and the file's hash. The entry's "recipe" is a hash of the stage's code
and of the list of records, and its "on" holds the hashes of the earlier stages' weights that it
used.
"""

import ast
import hashlib
import json
import re
import subprocess
from pathlib import Path
from typing import Any

from ecgjax import learned
from ecgjax.io.atomic import staged

HERE, SHIPPED = Path(__file__).parent, Path(learned.__file__).parent
# Each stage, in order, with the earlier stages that compute its network's inputs.
STAGES = {
    "detector": (),
    "bank": ("detector",),
    "leads": ("detector", "bank"),
    "quality": ("detector", "bank"),
    "boundaries": ("detector", "bank"),
}

Manifest = dict[str, dict[str, Any]]


def read(folder: Path) -> Manifest:
    """Return the folder's manifest, or an empty one if there is none."""
    path = folder / "manifest.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write(folder: Path, manifest: Manifest) -> None:
    ordered = {name: manifest[name] for name in STAGES if name in manifest}
    with staged(folder / "manifest.json") as partial:
        partial.write_text(json.dumps(ordered, indent=2) + "\n")


def hash_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def recipe_of(stage: str) -> str:
    """Hash the list of records, and the code of the stage and of its imports from `training`."""
    modules, waiting = set(), [stage]
    while waiting:
        modules.add(module := waiting.pop())
        text = (HERE / f"{module}.py").read_text("utf-8")
        for one, several in re.findall(
            r"(?m)^from training(?:\.(\w+)| import \(?([\w, \n]+?)\)?$)", text
        ):
            waiting += set(re.findall(r"\w+", one or several)) - modules
    code = "".join(_code_of(HERE / f"{module}.py") for module in sorted(modules))
    return hashlib.sha256(((HERE / "records.toml").read_text("utf-8") + code).encode()).hexdigest()


def _code_of(path: Path) -> str:
    """Return a module's source without comments and docstrings, which may change during a run."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        is_scope = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if is_scope and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def commit() -> str:
    """Return the checkout's short commit hash, with "-dirty" if it has uncommitted changes."""
    try:
        command = ["git", "describe", "--always", "--dirty", "--abbrev=7", "--exclude=*"]
        return subprocess.check_output(command, cwd=HERE, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def check(manifest: Manifest) -> None:
    """Exit with an error if a stage was trained on other earlier weights than the manifest's."""
    for stage, entry in manifest.items():
        for name, expected in entry["on"].items():
            if manifest[name]["sha256"] != expected:
                raise SystemExit(f"{stage} was trained on another {name}; run that stage again")
