import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import ecgjax

# A module imports only from its own part, and from those before it.
ORDER = "execution windows conditioning filters learned beats model methods pipeline api io"
ORDER = [*ORDER.split(), "plotting", "bulk", "evaluation", "torch", "cli", "__main__"]
ROOT = Path(ecgjax.__file__).parent


def test_imports_run_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if name[0] == "ecgjax":
                    assert ORDER.index(name[1]) <= own, f"{path} imports {'.'.join(name)}"


def imports_of(path):
    """The modules that a file imports anywhere, also inside a function or by `import_module`."""
    text = path.read_text("utf-8")
    names = set(re.findall(r'import_module\("([\w.]+)"', text))
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


def test_execution_has_no_import_cycle():
    graph = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
            imports_of(path)
        )
        for path in (ROOT / "execution").rglob("*.py")
    }
    assert "ecgjax.execution.scans.primitive" in graph["ecgjax.execution.scans.dispatch"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


def test_only_execution_names_xla_a_backend_or_a_device():
    hardware = r"(?i)xla(?!bel)|backend|(?<![a-z])([cgt]pu|cuda)|materialised"
    hardware += r"|jax\.\w*(device|shard|distributed)"
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0]
        # The API and its windows alone must tell a caller's traced arrays from plain ones.
        banned = hardware if part in ("api", "windows.py") else f"{hardware}|is_traced|array_module"
        assert part == "execution" or not re.search(banned, path.read_text("utf-8")), path


def test_the_public_surface_is_deliberate():
    names = """cardiac_phase fit_kernels posterior Kernels Posterior
    Filtered Lead Method adapt Beat MedianBeat median_beat Measurements measure
    Intervals Model Result SignalWarning Status Stream Waves analyze apply default_params
    delineate denoise detect_peaks fit intervals load_params quality save_params tune"""
    assert {name: getattr(ecgjax, name).__name__ for name in ecgjax.__all__} == {
        name: name for name in names.split()
    }


def test_no_test_needs_the_peers_of_the_benchmarks():
    """They are in an extra that the tests do not install."""
    lines = (line for path in Path(__file__).parent.rglob("*.py") for line in path.open("rb"))
    imports = {line.decode() for line in lines if line.startswith(b"from benchmarks")}
    blocked = "import sys; sys.modules.update(numba=None, dynamax=None, neurokit2=None)\n"
    subprocess.run([sys.executable, "-c", blocked + "".join(imports)], cwd=ROOT.parent, check=True)
