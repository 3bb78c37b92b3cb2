"""The package's parts form layers, and imports only point down."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "photonsample"
LAYERS = [
    "cli",
    "viewer",
    "report",
    "training",
    "instrument",
    "io",
    "inference",
    "methods",
    "run",
    "backends",
    "stats",
    "samplers",
    "posterior",
    "priors",
    "compat",
    "likelihoods",
    "calibration",
    "operators",
    "numerics",
    "space",
    "support",
]


def upward_imports(source, module):
    """The layers above its own that a module imports, anywhere in it."""
    package, own = module.rpartition(".")[0], module.split(".")[1]
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    # Any other name in the package is an export, which may come from any layer but the shells.
    parts = {[*name.split("."), ""][1] for name in names if name.split(".")[0] == "photonsample"}
    layers = {part if part in LAYERS else LAYERS[0] for part in parts}
    return {layer for layer in layers if LAYERS.index(layer) < LAYERS.index(own)}


def test_the_top_level_holds_the_layers_and_nothing_else():
    found = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert found == {*LAYERS, "__init__", "__main__"}


def test_no_import_points_up():
    for path in {*PACKAGE.glob("*/**/*.py"), PACKAGE / "posterior.py"}:
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        assert not upward_imports(path.read_text(encoding="utf-8"), module), module


@pytest.mark.parametrize(
    "line",
    [
        "from ..run import loop",
        "from .. import run",
        "import photonsample.run.loop",
        "import photonsample as ps",
        "def later():\n    from photonsample import reconstruct",
    ],
)
def test_every_form_of_an_upward_import_is_seen(line):
    assert upward_imports(line, "photonsample.priors.tv")
