"""The set-up script, the packaging and the manual's code."""

import re
import shutil
import subprocess
import sys
import zipfile

import matplotlib.pyplot as plt
import pytest
from launch import environment
from problems import ROOT

import fem_guided as fg

PAGES = sorted((ROOT / "docs").glob("*.md"))


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def call(*line, **options):
    done = subprocess.run(
        [*map(str, line)], capture_output=True, text=True, **{"env": environment(), **options}
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    (checkout := tmp_path / "checkout").mkdir()
    for name in ("fem_guided", ".ci"):
        shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("run", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    return checkout


def test_run_imports_its_own_checkout_and_keeps_standard_output_clean(copy):
    script = "import importlib.util as u, os\n"
    script += "print(u.find_spec('fem_guided').origin, os.environ['OPENBLAS_NUM_THREADS'])"
    assert call(copy / "run", "python", "-c", script, cwd=copy.parent) == f"{copy}/fem_guided/__init__.py 1\n"
    assert subprocess.run([copy / "run", "sh", "-c", "exit 3"], env=environment()).returncode == 3


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_readmes_example(copy, tmp_path, source):
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        call(*pip, "wheel", *offline, copy, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
        assert "fem_guided/py.typed" in zipfile.ZipFile(package).namelist()
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            call("git", *words.split(), cwd=copy)
        package = f"git+{copy.as_uri()}"
    call(*pip, "install", *offline, package, "--target", site := tmp_path / "site")
    script = code_of("README.md") + "\nprint(fg.__file__)"
    output = call(sys.executable, "-c", script, cwd=tmp_path, env=environment() | {"PYTHONPATH": str(site)})
    assert "log evidence" in output and str(site) in output and (tmp_path / "forecast.png").exists()


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("page", [page.name for page in PAGES if code_of(page)])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs" / "channel.csv", tmp_path)
    exec(code_of(f"docs/{page}"), names := {})
    plt.close("all")
    if page == "tutorial.md":
        draws = names["chain"].parameters["rate"]
        assert abs(draws.mean() - 0.5) < 3 * draws.std() and (tmp_path / "forecast.png").exists()


def test_the_interface_page_names_everything_public():
    page = (ROOT / "docs" / "interface.md").read_text()
    public = [name for module in (fg, fg.guides, fg.models, fg.plot, fg.scores) for name in module.__all__]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", page)] == []


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *PAGES]
    links = [
        page.parent / link for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links and [link for link in links if not link.exists()] == []
