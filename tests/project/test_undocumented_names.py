"""Only `undocumented.py` uses what Firedrake and the libraries under it do not document."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "fem_guided"
TREES = {str(path.relative_to(PACKAGE)): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
(UNDOCUMENTED,) = (name for name in TREES if name.endswith("undocumented.py"))
OTHERS = {name: tree for name, tree in TREES.items() if name != UNDOCUMENTED}

LIBRARIES = {"firedrake", "pyop2", "pyop3", "tsfc", "finat", "FIAT", "gem", "loopy", "ufl"}
DOCUMENTED_IMPORTS = {
    "firedrake",
    "firedrake.petsc.PETSc",
    "ufl",
    "ufl.classes",
    "ufl.algorithms.analysis.extract_base_form_operators",
    "ufl.algorithms.analysis.extract_type",
    "ufl.algorithms.estimate_total_polynomial_degree",
    "ufl.algorithms.expand_derivatives",
    "ufl.algorithms.expand_indices",
    "ufl.algorithms.extract_arguments",
    "ufl.algorithms.extract_coefficients",
    "ufl.algorithms.map_integrands.map_integrands",
    "ufl.domain.extract_domains",
}
# These have no underscore to give them away.
ATTRIBUTES = {
    "cell_node_map",
    "cell_set",
    "dat_version",
    "dm",
    "dmhooks",
    "dof_dset",
    "fiat_equivalent",
    "finat_element",
    "functionspaceimpl",
    "get_assembler",
    "increment_dat_version",
    "node_set",
    "point_set",
    "topological",
    "ufl_signature",
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def attributes_read(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("getattr", "hasattr"):
            yield str(getattr(node.args[1], "value", ""))


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            yield node.name
        elif isinstance(node, (ast.Name, ast.Attribute)) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


OWN_NAMES = {name for tree in OTHERS.values() for name in defined(tree)} | {"_asdict", "_fields", "_replace"}


def undocumented_uses(tree):
    """An attribute with an underscore that the package never defines must be another library's."""
    modules = {name for name in imported(tree) if name.split(".")[0] in LIBRARIES} - DOCUMENTED_IMPORTS
    attributes = set(attributes_read(tree))
    private = {name for name in attributes if name.startswith("_") and not name.startswith("__")}
    return modules | (attributes & ATTRIBUTES) | (private - OWN_NAMES)


def test_no_other_file_uses_an_undocumented_name():
    assert {(file, name) for file, tree in OTHERS.items() for name in undocumented_uses(tree)} == set()


@pytest.mark.parametrize(
    "code", ["V.dof_dset", "bc._original_arg", "getattr(basis, '_vecs')", "from firedrake.assemble import x"]
)
def test_such_a_use_would_be_noticed(code):
    assert undocumented_uses(ast.parse(code))


def test_the_package_does_not_import_mock():
    assert [file for file, tree in TREES.items() if any("mock" in name for name in imported(tree))] == []


def test_every_function_for_something_undocumented_is_tested():
    (tests,) = (PACKAGE.parent / "tests").rglob("test_undocumented.py")
    public = {name for node in TREES[UNDOCUMENTED].body if (name := getattr(node, "name", "_"))[0] != "_"}
    assert public - set(attributes_read(ast.parse(tests.read_text()))) == set()
