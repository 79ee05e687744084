import json
import shutil
import sys
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import problems
import pytest
from problems import digest

import fem_guided as fg
from fem_guided.runtime import manifest
from fem_guided.runtime.optional import arviz
from fem_guided.runtime.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
VERSIONS = sorted((problems.ROOT / "tests" / "fixtures").glob("version_*"))


def integrals(functions):
    return [
        fd.assemble(fd.inner(f, f) * fd.SpatialCoordinate(f.function_space().mesh().unique())[0] * fd.dx)
        for f in functions
    ]


@pytest.fixture(scope="module")
def result():
    return problems.stored_filter()


def test_a_filters_result_comes_back_whole(tmp_path, result):
    fg.save(result, tmp_path / "run")
    loaded = fg.load(tmp_path / "run")
    np.testing.assert_allclose(digest(loaded), digest(result))
    np.testing.assert_allclose(integrals(loaded.particles), integrals(result.particles))
    assert loaded.settings == result.settings and loaded.diagnostics == result.diagnostics
    assert loaded.weights.tolist() == result.weights.tolist() and loaded.summary() == result.summary()
    head = json.loads((tmp_path / "run" / "result.json").read_text())
    assert head["version"] == 5 and head["packages"]["numpy"] == np.__version__


@pytest.mark.parametrize("burn_in", [0, 40])
def test_a_posterior_comes_back_whole_and_arviz_reads_its_draws(tmp_path, burn_in):
    chain = problems.stored_sampler(burn_in=burn_in)
    fg.save(chain, tmp_path)
    loaded = fg.load(tmp_path)
    np.testing.assert_allclose(digest(loaded), digest(chain))
    assert loaded.summary() == chain.summary() and loaded.settings == chain.settings
    for a, b in zip(loaded.paths, chain.paths, strict=True):
        np.testing.assert_allclose(integrals(a + a.extra), integrals(b + b.extra))
    draws = arviz().from_netcdf(tmp_path / "draws.nc").posterior["rate%2Fs"]
    np.testing.assert_array_equal(draws, chain.parameters["rate/s"])


def test_a_mixed_space_on_a_periodic_mesh(tmp_path):
    mesh = fd.PeriodicUnitIntervalMesh(5)
    V = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    data = fg.Observations([1, 2], [0.3, 0.1], fg.point_values(V, [0.5], component=1), 0.1)
    result = fg.kalman_filter(fg.SPDE(V, Q=fg.Matern(V, 1, 2)), data, 0.2, dt=1)
    fg.save(result, tmp_path / "run")
    loaded = fg.load(tmp_path / "run")
    np.testing.assert_allclose(
        integrals(loaded.mean + loaded.variance), integrals(result.mean + result.variance)
    )
    fg.write_vtk(loaded, tmp_path / "run.pvd")
    assert b'Name="mean[1]"' in (tmp_path / "run" / "run_1.vtu").read_bytes()
    assert len(fg.plot.field(loaded.mean[0], loaded.variance[0], component=1).axes[0].lines) == 1


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_what_earlier_releases_stored_still_opens(tmp_path, folder):
    expected = np.load(folder / "expected.npz")
    loaded = {name: fg.load(folder / name) for name in expected}
    for name in expected:
        np.testing.assert_allclose(digest(loaded[name]), expected[name], atol=1e-12)
    for name, run, longer in [
        ("filter", problems.stored_filter, 6),
        ("localised", problems.stored_localised, 6),
        ("guarded", problems.stored_guarded, 6),
        ("learning", problems.stored_learning, 6),
        ("sampler", problems.stored_sampler, 70),
        ("field", problems.stored_field, 22),
    ]:
        if name not in expected:  # it came with a later version
            continue
        copy = shutil.copytree(folder / f"{name}_checkpoint", tmp_path / name)
        resumed = run(checkpoint=copy)
        np.testing.assert_allclose(digest(resumed), expected[name], atol=1e-12)
        if folder.name >= "version_3":
            L = fg.point_values(resumed.mean[0].function_space(), [0.3, 1.2])
            np.testing.assert_allclose(loaded[name].draws(L).values, resumed.draws(L).values)
        if name == "guarded":
            assert (
                loaded[name].rejected["station"].tolist() == resumed.rejected["station"].tolist() == ["=west"]
            )
        assert np.isfinite(digest(run(longer, checkpoint=copy))).all()


def test_a_localised_run_of_format_3_goes_on_under_the_rules_that_it_began_with(tmp_path):
    """The expected numbers are from the release that wrote it. The run is stored again on the way."""
    fixtures = VERSIONS[0].parent
    copy = shutil.copytree(fixtures / "version_3" / "localised_checkpoint", tmp_path / "run")
    problems.stored_localised(7, checkpoint=copy)
    resumed = problems.stored_localised(22, checkpoint=copy)
    np.testing.assert_allclose(digest(resumed), np.load(fixtures / "localised_3_continued.npy"), atol=1e-5)
    assert resumed.settings["inflation"] == 1 and resumed.settings["outliers"] is None


def test_a_run_of_format_3_goes_on_without_averaging_its_series(tmp_path):
    fixtures = VERSIONS[0].parent
    copy = shutil.copytree(fixtures / "forced_3_checkpoint", tmp_path / "run")
    expected = np.load(fixtures / "forced_3_continued.npy")
    np.testing.assert_allclose(digest(problems.stored_forced(6, checkpoint=copy)), expected, atol=1e-5)
    assert abs(digest(problems.stored_forced(6)) - expected).max() > 0.01


@pytest.mark.parametrize("unsaid", [(), ("is_normal", "is_forecast")])
def test_a_gaussian_forecast_comes_back_as_one_even_if_its_file_does_not_say_so(tmp_path, unsaid):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    model, L = fg.SPDE(V, Q=fg.Matern(V, 1, 2)), fg.point_values(V, [0.5])
    result = fg.kalman_filter(model, fg.Observations([1.0], [0.3], L, 0.01), 0.0, dt=1)
    ahead = fg.forecast(model, result, [2.0], dt=1, keep=0)
    fg.save(ahead, tmp_path)
    head = json.loads((tmp_path / "result.json").read_text())
    content = {key: value for key, value in head["content"].items() if key not in unsaid}
    (tmp_path / "result.json").write_bytes(manifest.encode(head["format"], head["version"], content))
    loaded = fg.load(tmp_path)
    assert loaded.summary() == ahead.summary() and loaded.summary().startswith("forecast from time 1")
    np.testing.assert_allclose(integrals(loaded.quantile(0.9)), integrals(ahead.quantile(0.9)))


@pytest.mark.ranks(3)
def test_a_result_from_one_rank_loads_on_three():
    found = digest(fg.load(VERSIONS[-1] / "sampler"))
    assert np.allclose(found, np.load(VERSIONS[-1] / "expected.npz")["sampler"])


def test_saving_loses_nothing(tmp_path, result, monkeypatch):
    fg.save(result, folder := tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not a saved result"):
        fg.save(result, tmp_path)
    (tmp_path / "result.json").write_text("{}")
    with pytest.raises(FileExistsError, match="not a saved result"):
        fg.save(result, tmp_path)
    (tmp_path / "result.json").unlink()
    (folder / "draws.nc").write_text("mine")
    fg.save(problems.stored_filter(2), folder)
    monkeypatch.setattr(fd.CheckpointFile, "save_function", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fg.save(result, folder)
    assert len(fg.load(folder).times) == 2 and (folder / "notes.txt").read_text() == "mine"
    assert (folder / "draws.nc").read_text() == "mine"
    assert list(tmp_path.iterdir()) == [folder]


def test_a_long_result_is_stored_in_parts_and_comes_back_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_guided.files.fields.PART_LENGTH", 4)
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    L = fg.point_values(V, [0.5])
    data = fg.Observations(np.arange(1.0, 11), np.arange(10.0), L, 0.01)
    result = fg.kalman_filter(fg.SPDE(V, Q=fg.Matern(V, 1, 2)), data, 0.0, dt=1)
    fg.save(result, tmp_path)
    np.testing.assert_allclose(integrals(fg.load(tmp_path).mean), integrals(result.mean))
    with fd.CheckpointFile(str(tmp_path / "fields.h5"), "r") as file:
        mesh = file.load_mesh(V.mesh().name)
        assert list(file.get_timestepping_history(mesh, "mean_part_2")["index"]) == [0, 1]


def test_a_full_disk_is_named_and_the_old_result_stays(tmp_path, result, monkeypatch):
    fg.save(result, tmp_path / "run")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match="the disk is full: the result needs"):
        fg.save(result, tmp_path / "run")
    assert [entry.name for entry in tmp_path.iterdir()] == ["run"] and len(
        fg.load(tmp_path / "run").times
    ) == 4


def test_two_jobs_cannot_share_a_checkpoint_folder(tmp_path):
    problems.stored_filter(2, checkpoint=tmp_path)
    late = Store(tmp_path, fd.COMM_SELF)
    with Store(tmp_path, fd.COMM_SELF).locked(), pytest.raises(BlockingIOError, match="another job is using"):
        problems.stored_filter(3, checkpoint=tmp_path)
    assert len(problems.stored_filter(3, checkpoint=tmp_path).times) == 3
    with pytest.raises(BlockingIOError), late.locked():  # what it had read is gone
        pass


def test_what_cannot_be_loaded_is_named(tmp_path, result):
    with pytest.raises(FileNotFoundError, match="no result.json"):
        fg.load(tmp_path)
    fg.save(result, tmp_path)
    (tmp_path / "fields.h5").write_bytes(b"")
    with pytest.raises(ValueError, match="fields.h5 is missing or damaged"):
        fg.load(tmp_path)
    head = tmp_path / "result.json"
    head.write_text(head.read_text().replace('"version": 5', '"version": 99'))
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        fg.load(tmp_path)


def test_paraview_gets_every_time_and_names_stay_text(tmp_path, result):
    name = 'θ < 1 & "true"'
    fg.write_vtk(result, tmp_path / "run.pvd", {name: result.mean})
    entries = list(ElementTree.parse(tmp_path / "run.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == result.times.tolist()
    head = (tmp_path / entries[-1].get("file")).read_bytes().split(b"<AppendedData")[0] + b"</VTKFile>"
    assert [array.get("Name") for array in ElementTree.fromstring(head).find(".//PointData")] == [
        "mean",
        "variance",
        name,
    ]


def test_a_missing_extra_is_named(tmp_path, result, monkeypatch):
    for module in ("vtkmodules", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match="'vtk' extra"):
        fg.write_vtk(result, tmp_path / "run.pvd")
    with pytest.raises(ModuleNotFoundError, match="'plot' extra"):
        fg.plot.diagnostics(result)
