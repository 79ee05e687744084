"""Every demo and benchmark, at a small size."""

import runpy
import sys

import pytest
from launch import launch
from problems import ROOT

DEMOS = {
    "amari_filter": ("log evidence", "amari_filter.png"),
    "amari_smoother": ("R-hat", "amari_smoother_sensors.png"),
    "amari_comparison": ("GPF-II", "amari_comparison_cost.png"),
    "allen_cahn": ("smoother", "allen_cahn.pvd"),
    "tracer": ("diffusivity", "tracer.pvd"),
    "neural_field": ("EnKF", "neural_field.pvd"),
    "sea_surface": ("kriging", "sea_surface.pvd"),
    "convergence": ("pCN acceptance", "convergence.png"),
    "bistable": ("UKF", "bistable.png"),
    "calibration": ("uniform ranks", "calibration.png"),  # it fails unless they are
    "benchmarks/filter_speed": ("times NumPy", ""),
    "benchmarks/sampler_speed": ("times NumPy", ""),
    "benchmarks/speed_2d": ("growth", ""),
    "benchmarks/guides": ("ESS per second", ""),
    "benchmarks/shares": ("normals", ""),
}


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("name", DEMOS)
def test_it_runs(name, tmp_path, monkeypatch, capsys):
    script, (word, file) = ROOT / "demos" / f"{name}.py", DEMOS[name]
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    sys.modules["matplotlib.pyplot"].close("all")
    assert word in capsys.readouterr().out and (tmp_path / file).exists()


def test_every_demo_is_listed():
    scripts = [path for path in (ROOT / "demos").rglob("*.py") if "= common.arguments(" in path.read_text()]
    assert {str(path.relative_to(ROOT / "demos").with_suffix("")) for path in scripts} == set(DEMOS)


def test_the_main_job_on_a_file_under_mpiexec(tmp_path):
    data = ROOT / "demos" / "data" / "waves_observations.csv"
    options = [
        "--quick",
        "--paper",
        "--particles",
        16,
        "--observations",
        data,
        "--output",
        tmp_path,
        "-log_view",
    ]
    output = launch("demos/amari_filter.py", *options, ranks=2).stdout
    assert output.count("relative error") == 1 and (tmp_path / "amari_filter.png").exists()
    assert all(f"fem_guided.{stage}" in output for stage in ("noise", "propagate", "guide", "communicate"))


@pytest.mark.alone
def test_a_planar_demo_on_two_members_of_two_ranks(tmp_path):
    launch("demos/allen_cahn.py", "--quick", "--mesh-ranks", 2, "--output", tmp_path, ranks=4)
    assert (tmp_path / "allen_cahn" / "allen_cahn_1.pvtu").exists()


def test_a_study_continues_where_it_stopped(tmp_path):
    options = ["demos/amari_comparison.py", "--quick", "--output", tmp_path, "--methods", "UKF"]
    launch(*options)
    log = launch(*options, "EnKF 100", ranks=2).stderr
    assert "EnKF_100" in log and "UKF" not in log
