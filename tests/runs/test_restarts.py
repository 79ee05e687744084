import contextlib
import json
import os
import signal
import subprocess
import time
from pathlib import Path

import firedrake as fd
import numpy as np
import problems
import pytest
from launch import SECONDS, command, environment, launch
from problems import digest, stored_filter, stored_sampler

import fem_guided as fg
from fem_guided.runtime.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
JOB = "tests/parallel/job.py"


def assert_same(result, expected):
    np.testing.assert_allclose(digest(result), digest(expected), rtol=1e-6, atol=1e-7)


def progress(folder):
    record = json.loads((folder / "checkpoint.json").read_text())["content"]["record"]
    return record.get("iteration") or len(record["diagnostics"])


@pytest.mark.parametrize("options", [{}, {"tempering": None, "guide": fg.guides.OrnsteinUhlenbeck()}])
def test_a_finished_filter_goes_on_with_new_observations(tmp_path, options):
    for count in (1, 2, 5, 5, 7):
        result = stored_filter(count, checkpoint=tmp_path, **options)
    whole = stored_filter(7, **options)
    np.testing.assert_allclose(digest(result), digest(whole), rtol=1e-12)
    assert [d.ancestors for d in result.diagnostics] == [d.ancestors for d in whole.diagnostics]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("guide", [None, fg.guides.OrnsteinUhlenbeck()])
def test_a_finished_chain_is_lengthened(tmp_path, guide):
    stored_sampler(50, checkpoint=tmp_path, guide=guide)
    result, whole = (
        stored_sampler(70, checkpoint=tmp_path, guide=guide, seed=None, burn_in=None),
        stored_sampler(70, guide=guide),
    )
    np.testing.assert_array_equal(digest(result), digest(whole))
    assert len(result.paths) == len(whole.paths) == 6


@pytest.mark.parametrize(
    "method, run, size, cause",
    [("filter", stored_filter, 20, signal.SIGUSR1), ("sampler", stored_sampler, 60, signal.SIGTERM)],
)
def test_a_signal_to_mpiexec_and_a_resumption_on_other_members(tmp_path, method, run, size, cause):
    folder = tmp_path / "checkpoint"
    line = command(JOB, method, size, 1, folder, "-", "wait", ranks=2)
    with subprocess.Popen(line, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        deadline = time.monotonic() + SECONDS
        while (
            not (folder / "checkpoint.json").exists()
            and process.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.02)
        if cause == signal.SIGUSR1:
            process.send_signal(cause)
        else:  # to the ranks, as Slurm sends it: Open MPI 5 would kill them 0.25 s after passing it on
            for status in Path("/proc").glob("[0-9]*/status"):
                with contextlib.suppress(OSError):
                    if f"\nPPid:\t{process.pid}\n" in status.read_text():
                        os.kill(int(status.parent.name), cause)
        assert f"stopped by {cause.name}; run it again to resume" in process.communicate(timeout=SECONDS)[1]
    assert process.returncode == 128 + cause
    assert 0 < progress(folder) < size
    if method == "filter":
        launch(JOB, method, size, 1, folder, tmp_path / "result", ranks=3)
    else:
        problems.save_and_compare(run(size, checkpoint=folder), tmp_path / "result")
    assert_same(fg.load(tmp_path / "result"), run(size))


def test_a_distributed_mesh_resumes_and_its_result_loads_on_one_rank(tmp_path):
    """Each run is a new process: Scotch partitions a mesh differently when one process builds it again."""
    for name, count in [("a", 2), ("a", 4), ("b", 4)]:
        launch(JOB, "filter", count, 2, tmp_path / name, tmp_path / f"{name}_result", ranks=2)
    assert_same(fg.load(tmp_path / "a_result"), fg.load(tmp_path / "b_result"))
    with pytest.raises(ValueError, match="2 ranks to a mesh, not 1"):
        stored_filter(checkpoint=tmp_path / "a")


def test_kill_9_in_the_middle_of_a_write_leaves_a_whole_checkpoint(tmp_path):
    """A write reaches the disk in six steps. These runs die in the second, the fifth and the last."""
    for moment in (8, 11, 12):
        assert (
            launch(JOB, "filter", 8, 1, tmp_path, "-", f"kill{moment}", check=False).returncode
            == -signal.SIGKILL
        )
    assert progress(tmp_path) == 4
    assert_same(stored_filter(8, checkpoint=tmp_path), stored_filter(8))


def test_a_write_that_finds_no_room_leaves_the_last_checkpoint(tmp_path):
    assert "no checkpoint could be written" in launch(JOB, "filter", 4, 1, tmp_path, "-", "full").stderr
    assert progress(tmp_path) == 2 and len(list(tmp_path.iterdir())) == 2
    assert_same(stored_filter(checkpoint=tmp_path), stored_filter())


def test_a_checkpoint_for_something_else_is_refused_and_kept(tmp_path):
    (model, data, x0), options = (
        problems.stored(),
        {"dt": 0.1, "particles": 7, "seed": 1, "checkpoint": tmp_path},
    )
    fg.particle_filter(model, data[:3], x0, **options)
    before, other = (
        (tmp_path / "checkpoint.json").read_bytes(),
        fg.SPDE(model.V, model.A, lambda t, x: x, model.Q),
    )
    for message, arguments, changes in [
        ("its particles is 7, not 8", (model, data, x0), {"particles": 8}),
        ("its seed is 1", (model, data, x0), {"seed": 2}),
        ("another model", (other, data, x0), {}),
        ("another x0", (model, data, 0.1), {}),
        ("holds 3 observations, not 2", (model, data[:2], x0), {}),
        ("observation 0 differs", (model, fg.Observations(data.times, data.values + 1, data.L, 0.1), x0), {}),
        (
            "observation 0 differs",
            (model, fg.Observations(data.times, data.values, data.L[::-1], 0.1), x0),
            {},
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.particle_filter(*arguments, **options | changes)
    with pytest.raises(ValueError, match="another method"):
        stored_sampler(checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.json").read_bytes() == before


def forced_level(place, values, days, folder, method=fg.particle_filter, **options):
    """The last value at the left end, of a level with almost no noise. It has two steps in a day."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    series = fg.TimeSeries(np.arange(len(values)) / 2, values)
    forcing = {
        "F": {"F": lambda t, x: series(t)},
        "rate": {"F": lambda t, x: series(t) * x},
        "switch": {"F": lambda t, x: fd.conditional(abs(t - 5.5) < 0.1, values[11], 0)},
        "G": {"G": lambda t, x: series(t)},
        "bcs": {"bcs": lambda t: fd.DirichletBC(V, series(t), 1)},
    }
    model = fg.SPDE(V, Q=fg.Modes(V, [fd.Function(V).assign(1e-6)]), **forcing[place])
    L = fg.point_values(V, [0.0])
    data = fg.Observations(np.arange(1.0, days + 1), np.zeros((days, 1)), L, 1.0)
    return L(method(model, data, 0.0, dt=0.5, seed=1, checkpoint=folder, **options).mean[-1])[0]


@pytest.mark.parametrize("place", ["F", "rate", "switch", "G", "bcs"])
def test_a_checkpoint_is_refused_if_the_forcing_of_one_step_was_corrected(tmp_path, place):
    values = np.ones(17)
    before = forced_level(place, values, 8, tmp_path, particles=8)
    assert forced_level(place, values, 8, tmp_path, particles=8) == before
    values[11] = 1.001
    with pytest.raises(ValueError, match="differs on the way to observation 5"):
        forced_level(place, values, 8, tmp_path, particles=8)


def test_chains_are_refused_if_the_forcing_of_one_step_was_corrected(tmp_path):
    values, options = np.ones(17), {"method": fg.smooth, "iterations": 8, "moves": "pcn"}
    forced_level("F", values, 8, tmp_path, **options)
    values[11] = 11
    with pytest.raises(ValueError, match="differs on the way to observation 5"):
        forced_level("F", values, 8, tmp_path, **options)


def test_a_filter_goes_on_with_a_longer_series_whose_future_was_revised(tmp_path):
    forced_level("F", [1, 2, 3, 4, 99], 2, tmp_path, particles=8)
    found = forced_level("F", [1, 2, 3, 4, 5, 6, 7], 3, tmp_path, particles=8)
    assert found == pytest.approx(21 / 2, abs=1e-4)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_a_result_is_saved_beside_its_checkpoint(tmp_path, ranks):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    folder = fd.COMM_WORLD.bcast(tmp_path)
    for count in (2, 4):
        result = stored_filter(count, checkpoint=folder, ensemble=ensemble)
        fg.save(result, folder)
        assert progress(folder) == count
    with Store(folder, fd.COMM_WORLD).locked(), pytest.raises(OSError, match="another job"):
        fg.save(result, folder)
    assert_same(fg.load(folder, ensemble=ensemble), stored_filter(4, ensemble=ensemble))


def test_a_damaged_checkpoint_is_refused(tmp_path):
    stored_filter(2, checkpoint=tmp_path)
    for path in [*tmp_path.glob("*/*.npz"), tmp_path / "checkpoint.json"]:
        whole = path.read_bytes()
        middle = len(whole) // 2
        for content in (whole[:middle], whole[:middle] + b"7" * 200 + whole[middle + 200 :]):
            path.write_bytes(content)
            with pytest.raises(ValueError, match="damaged"):
                stored_filter(checkpoint=tmp_path)
        path.write_bytes(whole)
    with pytest.raises(FileExistsError, match="folder of its own"):
        stored_filter(checkpoint=tmp_path.parent)
