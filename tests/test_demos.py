"""Every demo, study and benchmark, at a small size."""

import ast
import runpy
import shutil
import sys

import firedrake as fd
import matplotlib.pyplot as plt
import problems
import pytest
from launch import launch
from matplotlib.layout_engine import ConstrainedLayoutEngine
from problems import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")

FOLDER = ROOT / "demos"

# For each script, a word that it prints and a file that it writes.
DEMOS = {
    "amari_filter": ("log evidence", "amari_filter.png"),
    "amari_smoother": ("R-hat", "amari_smoother_sensors.png"),
    "allen_cahn": ("smoother", "allen_cahn.pvd"),
    "fronts": ("localised", "fronts.pvd"),
    "tracer": ("diffusivity", "tracer.pvd"),
    "neural_field": ("EnKF", "neural_field.pvd"),
    "sea_surface": ("kriging", "sea_surface.nc"),
    "kuramoto_sivashinsky": ("localised", "kuramoto_sivashinsky.png"),
    "navier_stokes": ("EnKF", "navier_stokes.pvd"),
    "sphere": ("localised", "sphere.pvd"),
    "flume": ("this is a twin", "flume.png"),
    "infiltration": ("own solver", "infiltration.png"),
    "invasion": ("localised", "invasion.png"),
    "hidden_source": ("source.average", "hidden_source.pvd"),
}
STUDIES = {
    "amari_comparison": ("GPF-II", "amari_comparison_cost.png"),
    "convergence": ("pCN acceptance", "convergence.png"),
    "bistable": ("UKF", "bistable.png"),
    "calibration": ("uniform ranks", "calibration.png"),  # it fails unless they are
}
BENCHMARKS = {
    "fit": "intervals that cover",
    "filter_speed": "times NumPy",
    "sampler_speed": "times NumPy",
    "speed_2d": "Firedrake loop",
    "large_meshes": "two ranks",
    "guides": "ESS per second",
    "stages": "normals",
    "reading": "read_csv",
    "shares": "undivided",
    "localised": "four times",
    "wrong_models": "adaptive LETKF",
    "parameters": "log conductivity",
    "published": "sparse",
    "diagnosis": "standard error",
    "exact_default": "coverage",
    "hamiltonian": "ESS for a CPU second",
    "weak_forms": "times as fast",
    "grids": "to_xarray",
    "schemes": "calls over the EnKF",
}
MESHES = {
    "fronts": "square.msh",
    "allen_cahn": "l_shape.msh",
    "tracer": "channel.msh",
    "neural_field": "disc.msh",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a script in this process, which has Firedrake loaded already, and return what it printed."""
    # Figures are still drawn and saved, but arranging their panels would take as long again.
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda self, figure: None)

    def run_script(script, *arguments):
        line = [script, "--quick", "--output", tmp_path, *arguments]
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(word) for word in line])
        runpy.run_path(str(script), run_name="__main__")
        return capfd.readouterr().out

    yield run_script
    plt.close("all")


@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_runs_from_a_copy(name, run, tmp_path):
    word, file = DEMOS[name]
    copy = tmp_path / "copy.py"
    shutil.copy(FOLDER / f"{name}.py", copy)
    arguments = []
    if name in MESHES:
        arguments = ["--mesh-file", ROOT / "meshes" / MESHES[name]]
    assert word in run(copy, *arguments)
    assert (tmp_path / file).exists()
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize("name", DEMOS)
def test_a_demo_imports_no_sibling(name):
    imported = set()
    for node in ast.walk(ast.parse((FOLDER / f"{name}.py").read_text())):
        if isinstance(node, ast.Import):
            imported.update(alias.name.split(".")[0] for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            imported.add(node.module.split(".")[0])
    siblings = {path.stem for path in FOLDER.rglob("*.py")} | {"demos", "studies", "benchmarks"}
    assert "fem_guided" in imported
    assert not imported & siblings


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_through_its_forwarding_script(name, run, tmp_path):
    word, file = STUDIES[name]
    assert word in run(FOLDER / f"{name}.py")
    assert (tmp_path / file).exists()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_runs(name, run):
    assert BENCHMARKS[name] in run(FOLDER / "benchmarks" / f"{name}.py")


def test_every_script_is_listed():
    def scripts(folder):
        return {path.stem for path in folder.glob("*.py") if "= common.arguments(" in path.read_text()}

    assert {path.stem for path in FOLDER.glob("*.py")} == {*DEMOS, *STUDIES}
    assert scripts(FOLDER / "studies") == set(STUDIES)
    assert scripts(FOLDER / "benchmarks") == set(BENCHMARKS)


def test_a_copy_without_its_mesh_says_how_to_give_it(run, tmp_path, capfd):
    copy = tmp_path / "copy.py"
    shutil.copy(FOLDER / "tracer.py", copy)
    with pytest.raises(SystemExit):
        run(copy)
    assert "give the path of channel.msh with --mesh-file" in capfd.readouterr().err


def test_the_main_job_on_a_file_under_mpiexec(tmp_path):
    data = FOLDER / "data" / "waves_observations.csv"
    options = ["--quick", "--paper", "--particles", 16, "--observations", data, "--output", tmp_path]
    output = launch("demos/amari_filter.py", *options, "-log_view", ranks=2).stdout
    assert output.count("relative error") == 1
    assert (tmp_path / "amari_filter.png").exists()
    for stage in ("noise", "propagate", "guide", "communicate"):
        assert f"fem_guided.{stage}" in output


@pytest.mark.ranks(4)
def test_a_planar_demo_on_two_members_of_two_ranks(tmp_path, monkeypatch):
    script, folder = str(FOLDER / "allen_cahn.py"), fd.COMM_WORLD.bcast(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--mesh-ranks", "2", "--output", str(folder)])
    problems.kept_alive.append(runpy.run_path(script, run_name="__main__")["ensemble"])
    plt.close("all")
    fd.COMM_WORLD.barrier()
    assert (folder / "allen_cahn" / "allen_cahn_1.pvtu").exists()


def test_a_study_continues_where_it_stopped(run, tmp_path):
    script = FOLDER / "studies" / "amari_comparison.py"
    run(script, "--methods", "UKF")
    log = launch(script, "--quick", "--output", tmp_path, "--methods", "UKF", "EnKF 100", ranks=2).stderr
    assert "EnKF_100" in log
    assert "UKF" not in log
