"""No file of the package imports itself by way of others, whether to run or only for an annotation."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "fem_guided"
FOLDERS = sorted(
    ".".join(path.parent.relative_to(PACKAGE.parent).parts) for path in PACKAGE.rglob("__init__.py")
)


def name_of(path, root):
    return ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")


@cache
def imports_in(package_folder):
    """For each module of a package, the modules that it imports."""
    root = package_folder.parent
    paths = {name_of(path, root): path for path in package_folder.rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                package = ".".join(path.parent.relative_to(root).parts)
                source = resolve_name("." * node.level + (node.module or ""), package)
                inner = [f"{source}.{alias.name}" for alias in node.names]
                graph[name].update(module if module in paths else source for module in inner)
    return {name: sorted(imported) for name, imported in graph.items()}


def a_cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_has_no_import_cycle(folder):
    inside = {
        name: found for name, found in imports_in(PACKAGE).items() if f"{name}.".startswith(f"{folder}.")
    }
    cycle = a_cycle(inside)
    assert cycle is None


@pytest.mark.parametrize(
    "back", ["if TYPE_CHECKING:\n    from .a import A", "def f():\n    from . import a", "import folder.a"]
)
def test_a_cycle_is_found_however_it_is_written(tmp_path, back):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/a.py").write_text("from .b import B")
    (tmp_path / "folder/b.py").write_text(back)
    assert "folder.a imports folder.b" in a_cycle(imports_in(tmp_path / "folder"))
