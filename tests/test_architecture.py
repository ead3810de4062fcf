import ast
from pathlib import Path

import ecgjax

# A module imports only from its own part, and from those before it.
ORDER = [
    "atomic",
    "params",
    "execution",
    "status",
    "conditioning",
    "learned",
    "beats",
    "model",
    "filters",
    "methods",
    "stored",
    "arguments",
    "results",
    "api",
    "tuning",
    "streaming",
    "io",
    "recordings",
    "plotting",
    "evaluation",
    "cli",
    "__main__",
]


def test_imports_run_one_way():
    root = Path(ecgjax.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = ORDER.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if name[0] == "ecgjax":
                    assert ORDER.index(name[1]) <= own, f"{path} imports {'.'.join(name)}"


def test_the_public_surface_is_deliberate():
    names = """Model Result SignalWarning Status Stream analyze apply default_params denoise
    detect_peaks fit load_params quality save_params tune"""
    assert {name: getattr(ecgjax, name).__name__ for name in ecgjax.__all__} == {
        name: name for name in names.split()
    }
