"""Imports go one way, down the layers."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "fem_guided"

# From the bottom up. A part imports only from itself and from lower layers.
LAYERS = [
    ["runtime"],
    ["linalg", "tables"],
    ["fem"],
    ["forms"],
    ["equation"],
    ["stepping", "data"],
    ["guides"],
    ["runs", "gradients"],
    ["learning"],
    ["localised"],
    ["filters", "smoothers", "studies"],
    ["forecasts"],
    ["files", "gridded", "plot", "scores", "models", "schemes"],
]
LEVELS = {part: level for level, layer in enumerate(LAYERS) for part in layer}
TOP = LAYERS[-1]  # these may use each other


def sources(part):
    folder = PACKAGE / part
    return sorted(folder.rglob("*.py")) if folder.is_dir() else [folder.with_suffix(".py")]


def imported_names(path):
    """The full dotted name of everything that a file imports, in functions and for annotations too."""
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports(part):
    return [(str(path.relative_to(PACKAGE)), name) for path in sources(part) for name in imported_names(path)]


def may_import(part, name):
    library, _, inner = name.partition(".")
    if library != PACKAGE.name:
        return True
    other = inner.partition(".")[0]
    if other not in LEVELS:  # the package's own __init__, which is above everything
        return False
    return other == part or LEVELS[other] < LEVELS[part] or part in TOP


def test_every_part_of_the_package_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__"} == set(LEVELS)


@pytest.mark.parametrize("part", LEVELS)
def test_imports_go_down_the_layers(part):
    assert [(file, name) for file, name in imports(part) if not may_import(part, name)] == []


@pytest.mark.parametrize("part", ["learning", "localised", "filters", "smoothers"])
def test_the_algorithms_know_neither_meshes_nor_forms(part):
    assert [(file, name) for file, name in imports(part) if name.split(".")[0] in ("firedrake", "ufl")] == []
