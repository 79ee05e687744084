import os
import sys

from fem_guided.runtime.optional import arviz

# A package that, like ArviZ 0.23, cannot be imported unless it can write to the user's cache.
PACKAGE = """
import os, pathlib
(pathlib.Path(os.environ["XDG_CACHE_HOME"]) / "stamp").write_text("today")
stamped = True
"""


def test_arviz_is_imported_though_it_cannot_write_its_stamp(tmp_path, monkeypatch):
    (tmp_path / "arviz.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "absent"))
    monkeypatch.setitem(sys.modules, "arviz", None)  # so that it is put back afterwards
    del sys.modules["arviz"]
    assert arviz().stamped
    assert os.environ["XDG_CACHE_HOME"] == str(tmp_path / "absent")
