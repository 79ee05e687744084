"""One driver gives every filter its results, its restarts and its observers."""

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from problems import digest

import fem_guided as fg
from fem_guided.guides.free import FreePath
from fem_guided.runs.checkpoints import Checkpoints
from fem_guided.runs.driver import Driver
from fem_guided.runs.method import EnsembleMethod
from fem_guided.runs.problem import Setup
from fem_guided.runs.results import Diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


class Bootstrap(EnsembleMethod):
    """All that a new filter has to write. The least ESS so far stands for state of its own."""

    stored = {"least_ess": "least_ess"}
    least_ess = np.inf

    def assimilate(self, number, interval):
        setup, particles, datum = self.setup, self.particles, interval.datum
        stream = setup.stream.child(number)
        path = FreePath(setup.stepper, None if number else setup.start, interval)
        states, _ = path.run(self.states, stream, particles.labels)
        predicted = particles.predicted(datum.rows, states[-1])
        log_evidence = particles.reweigh(datum.log_density_by_sensor(predicted).sum(axis=0))
        self.least_ess = min(self.least_ess, particles.ess)
        particles.resample(particles.draw_ancestors(stream.child("resample")), [states.transpose(2, 0, 1)])
        return self.step(interval, states, Diagnostics(interval.end, log_evidence, ess=self.least_ess))


def bootstrap(model, data, x0, *, dt, size=30, seed=1, extra_times=None, checkpoint=None):
    checkpoints = Checkpoints(checkpoint, 600.0, model, None, "bootstrap")
    setup = Setup("bootstrap", model, x0, dt=dt, t0=0.0, seed=seed, ensemble=None)
    return Driver(Bootstrap(setup, size)).run(data, extra_times, checkpoints=checkpoints)


def test_a_new_filter_gets_results_that_agree_with_kalmans():
    p = problems.advection(True, forcing=1.0)
    results = [bootstrap(*p.arguments, dt=p.dt, size=10_000, seed=seed) for seed in range(12)]
    oracles.assert_replicates_agree(results, p.kalman()[0])


def assert_resumes(method, arguments, folder, **options):
    """The run stops twice, is once resumed with nothing left to do, and gets a further extra time."""
    model, data, x0 = arguments

    def run(count, **more):
        extra_times = [time for time in (0.1, 0.7) if time < data.times[count - 1]]
        return method(model, data[:count], x0, dt=0.1, extra_times=extra_times, **options | more)

    whole = run(6)
    for count in (2, 5, 6, 6):
        resumed = run(count, checkpoint=folder)
        np.testing.assert_allclose(
            resumed.log_evidence, sum(d.log_evidence for d in whole.diagnostics[:count])
        )
    np.testing.assert_allclose(digest(resumed), digest(whole), rtol=1e-9, atol=1e-12)
    L = fg.point_values(model.V, [0.3, 1.2])
    for found, expected in [(resumed, whole), (resumed.extra, whole.extra)]:
        np.testing.assert_allclose(found.draws(L).quantile(0.3), expected.draws(L).quantile(0.3), atol=1e-9)
        np.testing.assert_allclose(L(found.quantile(0.3, at=0)), L(expected.quantile(0.3, at=0)), atol=1e-9)
    for name in ("ess", "radius", "inflation", "noise_factor"):
        found, expected = ([getattr(d, name) for d in each.diagnostics] for each in (resumed, whole))
        assert found == pytest.approx(expected)
    assert resumed.settings == whole.settings and resumed.diagnosis == whole.diagnosis
    assert len(resumed.rejected) == len(whole.rejected)
    ahead = [fg.forecast(model, each, [1.5], dt=0.1, seed=1) for each in (resumed, whole)]
    np.testing.assert_allclose(L(ahead[0].mean[0]), L(ahead[1].mean[0]), atol=1e-9)
    return whole


def linear(comm=fd.COMM_WORLD):
    model, data, x0 = problems.stored(comm)
    return fg.SPDE(model.V, model.A, Q=fg.Matern(model.V, 3.0, 2.0)), data, x0


def troubled(comm=fd.COMM_WORLD):
    """The data have a spike, and swing more than the model can, so that the safeguards have state."""
    model, data, x0 = problems.stored(comm)
    values = 1.5 * (-1.0) ** np.arange(6)[:, None] * np.ones(2)
    values[1, 0] = -99
    return model, fg.Observations(data.times[:6], values, data.L, 0.01), x0


GUARDED = {"members": 16, "seed": 1, "localisation": "auto", "inflation": "auto", "outliers": "auto"}
RESUMABLE = {
    "new": (bootstrap, problems.stored, {}),
    "kalman": (fg.kalman_filter, linear, {}),
    "unscented": (fg.unscented_kalman_filter, problems.stored, {}),
    "ensemble": (fg.ensemble_kalman_filter, problems.stored, {"members": 16, "seed": 1, "inflation": 1.1}),
}


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, name):
    method, arguments, options = RESUMABLE[name]
    assert_resumes(method, arguments(), tmp_path, **options)


def test_an_ensemble_kalman_filter_resumes_with_its_safeguards(tmp_path):
    whole = assert_resumes(fg.ensemble_kalman_filter, troubled(), tmp_path, **GUARDED)
    assert len(whole.rejected) and whole.diagnostics[-1].noise_factor > 1


@pytest.mark.ranks(2)
def test_the_kalman_filters_resume_on_a_split_mesh(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    assert_resumes(fg.kalman_filter, linear(), folder / "exact")
    assert_resumes(fg.unscented_kalman_filter, problems.stored(), folder / "unscented")
    assert_resumes(fg.ensemble_kalman_filter, troubled(), folder / "ensemble", **GUARDED)


@pytest.mark.ranks(2)
def test_an_ensemble_kalman_filter_of_two_members_resumes_on_two_and_on_one(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    model, data, x0 = arguments = troubled(ensemble.comm)
    assert_resumes(fg.ensemble_kalman_filter, arguments, folder / "two", ensemble=ensemble, **GUARDED)
    options = {"dt": 0.1, "checkpoint": folder / "one", **GUARDED}
    fg.ensemble_kalman_filter(model, data[:3], x0, ensemble=ensemble, **options)
    if fd.COMM_WORLD.rank == 0:
        resumed = fg.ensemble_kalman_filter(*arguments, **options | {"seed": None})
        whole = fg.ensemble_kalman_filter(*arguments, dt=0.1, **GUARDED)
        np.testing.assert_allclose(digest(resumed), digest(whole), rtol=1e-6, atol=1e-8)


def test_a_kalman_checkpoint_for_something_else_is_refused(tmp_path):
    model, data, x0 = linear()
    fg.unscented_kalman_filter(model, data[:2], x0, dt=0.1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="its beta is 2.0, not 1.0"):
        fg.unscented_kalman_filter(model, data[:3], x0, dt=0.1, beta=1.0, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another method: unscented"):
        fg.kalman_filter(model, data[:3], x0, dt=0.1, checkpoint=tmp_path)


class Means:
    def __init__(self, wants_predictions):
        self.wants_predictions = wants_predictions
        self.seen = []

    def see(self, ranks, datum, law):
        self.seen.append(datum.rows @ law.mean)


def test_observers_see_the_predictions_and_the_estimates_while_draws_are_kept():
    model, data, x0 = linear()
    before, after = Means(True), Means(False)
    result = fg.kalman_filter(model, data[:3], x0, dt=0.1, observers=[before, after])
    np.testing.assert_allclose(after.seen, [data.L(mean) for mean in result.mean])
    ahead = fg.forecast(model, fg.kalman_filter(model, data[:2], x0, dt=0.1), data.times[2:3], dt=0.1)
    np.testing.assert_allclose(before.seen[2], data.L(ahead.mean[0]))
    assert result.draws(data.L).values.shape == (3, 400, 2)
    with pytest.raises(TypeError, match="an observer needs `see`"):
        fg.kalman_filter(model, data[:3], x0, dt=0.1, observers=[print])
