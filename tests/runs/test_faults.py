import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg


@pytest.mark.parametrize("tempering", [None, fg.Tempering(moves=1)])
def test_a_particle_that_blows_up_gets_no_weight(tempering):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    model = fg.SPDE(V, F=lambda t, x: x**3, Q=fg.Matern(V, 0.1, 2.0))
    data = fg.Observations([1.0], [0.0], fg.point_values(V, [0.5]), 1.0)
    with pytest.warns(fg.InferenceWarning, match=r"\d+ of 40 particles blew up"):
        result = fg.particle_filter(
            model, data, lambda g: g.choice([0.0, 9.0]), dt=0.1, particles=40, seed=1, tempering=tempering
        )
    assert abs(oracles.values(result.mean[0])).max() < 0.1 and np.isfinite(result.log_evidence)


@pytest.mark.parametrize(
    "tempering, message", [(None, "collapsed"), (fg.Tempering(1, max_stages=5), "stalled")]
)
@pytest.mark.filterwarnings("ignore:the ensemble collapsed")
def test_data_far_from_the_model_are_reported(tempering, message):
    p = problems.advection()
    data = fg.Observations([0.3], [[50.0, -50.0, 50.0]], p.data.L, 1e-4)
    with pytest.warns(fg.InferenceWarning, match=message):
        result = fg.particle_filter(
            p.model, data, p.x0, dt=0.1, seed=1, guide=fg.guides.Unguided(), tempering=tempering
        )
    assert len(result.diagnostics[0].temperatures) <= 5


@pytest.mark.parametrize(
    "method, size",
    [
        (fg.particle_filter, {"particles": 10**13}),
        (fg.log_evidence, {"particles": 10**13, "guide": fg.guides.Linearised()}),
        (fg.ensemble_kalman_filter, {"members": 10**13}),
        (fg.smooth, {"iterations": 10**13}),
    ],
)
def test_a_run_that_cannot_fit_is_refused(method, size):
    with pytest.raises(MemoryError, match=r"needs about .* GB on a machine that has .* Use "):
        method(*problems.advection().arguments, dt=0.1, **size)


def test_progress_is_plain_lines_in_a_log(capsys):
    problems.stored_filter(progress=True)
    output = capsys.readouterr()
    assert not output.out and "\r" not in output.err and output.err.splitlines()[-1].startswith("filter: 4/4")
