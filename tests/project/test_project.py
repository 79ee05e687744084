"""The set-up script, the packaging and the manual's code."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import oracles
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


def sources(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_a_package_installed_from_a_wheel_or_from_git_runs_the_readmes_example(copy, tmp_path):
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation", "--no-index"]
    for words in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        call("git", *words.split(), cwd=copy)
    call(*pip, "wheel", *offline, copy, "--wheel-dir", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert "fem_guided/py.typed" in zipfile.ZipFile(wheel).namelist()
    site, from_git = tmp_path / "site", tmp_path / "from_git"
    call(*pip, "install", *offline, "--no-compile", wheel, "--target", site)
    call(*pip, "install", *offline, "--no-compile", f"git+{copy.as_uri()}", "--target", from_git)
    assert sources(from_git / "fem_guided") == sources(site / "fem_guided")

    script = code_of("README.md") + "\nprint(fg.__file__)\nimport oracles"
    script += "\nprint(oracles.misfits(result, data, 0.01).mean())"
    variables = environment() | {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT / "tests")])}
    output = call(sys.executable, "-c", script, cwd=tmp_path, env=variables)
    assert "log evidence" in output and str(site) in output and (tmp_path / "forecast.png").exists()
    # The table has five values, and the particles are worth 50 draws at each.
    oracles.assert_below(abs(float(output.split()[-1]) - 1), 4 * np.sqrt(2 / (5 * 50)))


def assert_fits_its_data(result, data, noise_variance):
    """The data come from the model, so each misfit has a mean of 1 and a variance of 2 at most."""
    misfits = oracles.misfits(result, data, noise_variance)
    oracles.assert_below(abs(misfits.mean() - 1), 4 * np.sqrt(min(misfits.var(), 2) / misfits.size))


def check_the_tutorial(names):
    """Its data were simulated with a rate of 0.5 and a noise of 0.1."""
    draws, noise = names["chain"].parameters["rate"], names["estimate"]["noise"]
    assert abs(draws.mean() - 0.5) < 3 * draws.std() and Path("forecast.png").exists()
    assert draws.std() < names["priors"]["rate"].std() * 2 / 3  # the prior has the right mean too
    assert abs(noise - 0.1) < 3 * names["estimate"].standard_errors["noise"] < 0.2
    for result in (names["result"], names["chain"]):
        assert_fits_its_data(result, names["data"], noise**2)


def check_the_forecasts(names):
    assert_fits_its_data(names["result"], names["data"], 0.02)


def check_the_steps(names):
    """Two of its models are one equation, and the third has bounds."""
    built_in, own, population = (oracles.values(names[name][0]) for name in ("heads", "own_heads", "density"))
    assert built_in.max() > 1.1 and population.min() == 0
    np.testing.assert_allclose(own, built_in, atol=0.01)


CHECKS = {"tutorial.md": check_the_tutorial, "forecasts.md": check_the_forecasts, "steps.md": check_the_steps}


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("page", sorted({page.name for page in PAGES if code_of(page)} | set(CHECKS)))
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs" / "channel.csv", tmp_path)
    exec(code_of(f"docs/{page}"), names := {})
    plt.close("all")
    if page in CHECKS:
        CHECKS[page](names)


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
