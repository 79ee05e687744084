"""Every public name is documented in the NumPy style, and every example in the package runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import fem_guided as fg

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fg, fg.guides, fg.models, fg.plot, fg.scores)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def sections(docstring):
    """The text under each underlined heading."""
    _, *parts = re.split(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def arguments(public):
    if inspect.isclass(public) and not inspect.isfunction(public.__init__):
        return set()
    return set(inspect.signature(public).parameters)


def documented_arguments(section):
    """An entry starts in the first column, as in `a, b : float` or `**options`."""
    entries = re.findall(r"^\S[^:\n]*", section, flags=re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def examples():
    names = [module.name for module in pkgutil.walk_packages(fg.__path__, "fem_guided.")]
    modules = [fg, *map(importlib.import_module, names)]
    return [test for module in modules for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_numpy_docstring_with_an_example(name):
    public = PUBLIC[name]
    found = sections(inspect.cleandoc(public.__doc__ or ""))
    assert ">>>" in found.get("Examples", "")
    listed = found.get("Parameters", "") + found.get("Other Parameters", "")
    assert arguments(public) - documented_arguments(listed) == set()
    if inspect.isfunction(public) and inspect.signature(public).return_annotation not in (None, "None"):
        assert "Returns" in found


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"__name__": "__main__", "fd": fd, "fg": fg, "np": np, "stats": stats}
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)
