"""Each thing that an equation may hold, with each method."""

import features
import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from features import DT, FEATURES
from oracles import stacked
from paths import whole_paths
from scipy import stats

import fem_guided as fg
from fem_guided.stepping.stepper import Stepper

pytestmark = [
    pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning"),
    pytest.mark.filterwarnings("error::fem_guided.PerformanceWarning"),
    pytest.mark.parametrize("name", FEATURES),
]
PRIORS = {"a": stats.uniform(features.PRIOR[0], np.ptp(features.PRIOR))}
PAPER = {"guide": fg.guides.OrnsteinUhlenbeck(), "tempering": None}
FILTER, SMOOTHER = 0, 1
EXACT = {
    "default filter": (fg.particle_filter, {"particles": 600}, FILTER),
    "the paper's guide": (fg.particle_filter, {"particles": 2000, **PAPER}, FILTER),
    "Brownian guide": (
        fg.particle_filter,
        {"particles": 2000, **PAPER, "guide": fg.guides.Brownian()},
        FILTER,
    ),
    "one patch": (fg.particle_filter, {"particles": 1500, "localisation": 1e3}, FILTER),
    "particle smoother": (fg.particle_smoother, {"particles": 1000, "moves": 1}, SMOOTHER),
}


@pytest.mark.parametrize("method", EXACT)
def test_an_exact_method_agrees_with_brute_force(name, method):
    run, options, kind = EXACT[method]
    arguments, answers = features.serial(name).arguments, features.answers(name)
    results = [run(*arguments, dt=DT, seed=seed, **options) for seed in range(6)]
    oracles.assert_replicates_agree(results, answers[kind], answers[2])


@pytest.mark.parametrize("moves, iterations", [("pcn", 400), ("hamiltonian", 180)])
def test_the_sampler_finds_the_parameter(name, moves, iterations):
    arguments = features.serial(name).arguments
    chain = fg.smooth(
        *arguments,
        dt=DT,
        iterations=iterations,
        burn_in=min(60, iterations // 3),
        moves=moves,
        priors=PRIORS,
        seed=1,
    )
    mean, deviation = features.parameter_posterior(name)
    assert chain.ess()["a"] > 20
    assert abs(chain.parameters["a"].mean() - mean) < 3.5 * deviation / np.sqrt(chain.ess()["a"])


def test_a_changed_parameter_gives_the_steps_of_a_new_model(name):
    model, data, x0 = features.serial(name).arguments
    stepper, a, free = Stepper(model), model.parameters["a"], fg.guides.Unguided()
    before = whole_paths(model, data, x0, DT, free, stepper=stepper).ends
    with stepper.assembler.restoring():
        a.assign(1.4)
        changed, rebuilt = stepper.after_change({a}), whole_paths(model, data, x0, DT, free).ends
        np.testing.assert_array_equal(whole_paths(model, data, x0, DT, free, stepper=stepper).ends, before)
    assert abs(rebuilt - before).max() > 0.01
    np.testing.assert_allclose(
        whole_paths(model, data, x0, DT, free, stepper=changed).ends, rebuilt, atol=1e-10
    )


def test_the_kalman_family_is_exact_for_linear_models_and_near_for_the_rest(name):
    case, (filtered, smoothed, ess) = features.serial(name), features.answers(name)
    runs = [(fg.unscented_kalman_filter(*case.arguments, dt=DT), filtered, ess)]
    runs += [(fg.ensemble_kalman_filter(*case.arguments, dt=DT, members=5000, seed=1), filtered, 2500)]
    if case.is_linear:
        runs += [(fg.kalman_smoother(*case.arguments, dt=DT), smoothed, ess)]
    else:
        with pytest.raises(ValueError, match="not linear|needs a G that does not depend on the state"):
            fg.kalman_filter(*case.arguments, dt=DT)
    for result, answer, draws in runs:
        error = 4.5 / np.sqrt(draws) if case.is_linear else 0.7
        assert np.all(abs(stacked(result.mean) - answer.mean) <= error * np.sqrt(answer.variance) + 1e-9)
        if case.is_linear:
            np.testing.assert_allclose(stacked(result.variance), answer.variance, 1.5 * error, 1e-9)


def test_localised_states_meet_the_constraints_and_stay_near_the_answer(name):
    case, answer = features.serial(name), features.answers(name)[FILTER]
    common = {"dt": DT, "seed": 1, "extra_times": [0.0]}
    for result in (
        fg.particle_filter(*case.arguments, particles=300, localisation=2.0, **common),
        fg.particle_filter(*case.arguments, particles=300, localisation="auto", **common),
        fg.ensemble_kalman_filter(*case.arguments, members=300, localisation=3.0, **common),
    ):
        assert np.all(abs(stacked(result.mean) - answer.mean) <= np.sqrt(answer.variance) + 1e-9)
        if case.residual:
            assert abs(case.residual(stacked(result.particles).T)).max() < 1e-10
            assert not case.is_linear or abs(case.residual(stacked(result.extra.mean).T)).max() < 1e-10


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_petsc_takes_the_steps_that_the_compiled_loop_does(name, ranks):
    compiled = features.make(name, problems.graded_interval(3 if ranks == 1 else 80))
    general = features.make(name, compiled.model.V.mesh().unique(), compiled=False)
    for options in ({}, {"localisation": 2.0}):
        found = [
            fg.particle_filter(*c.arguments, dt=DT, particles=9, seed=1, **options)
            for c in (compiled, general)
        ]
        np.testing.assert_allclose(*(stacked(result.mean) for result in found), atol=1e-5)
        assert found[0].log_evidence == pytest.approx(found[1].log_evidence, abs=1e-4)


def test_a_restart_changes_nothing(name, tmp_path):
    model, data, x0 = features.serial(name).arguments

    def filtered(count, **options):
        return fg.particle_filter(model, data[:count], x0, dt=DT, particles=9, lag=2, seed=1, **options)

    def sampled(count, **options):
        return fg.smooth(
            model, data, x0, dt=DT, iterations=4 * count, burn_in=2, priors=PRIORS, seed=1, **options
        )

    for run in (filtered, sampled):
        run(1, checkpoint=tmp_path / run.__name__)
        resumed = run(2, checkpoint=tmp_path / run.__name__)
        np.testing.assert_allclose(stacked(resumed.mean), stacked(run(2).mean), atol=1e-10)


def test_paths_converge_under_refinement_of_the_step(name):
    arguments = features.serial(name).arguments
    study = fg.convergence_study(lambda _: arguments, None, dt=[0.02, 0.01, 0.005], samples=64, seed=1)
    strong_order = 0.5 if name == "multiplied_noise" else 1
    assert study.rates["path"][1] > strong_order - 0.15


@pytest.mark.ranks(2)
def test_a_split_mesh_agrees_with_brute_force(name):
    case, (filtered, _, ess) = features.make(name, problems.graded_interval(3)), features.answers(name)
    own, whole = (
        problems.nodes(fd.FunctionSpace(c.model.V.mesh().unique(), "CG", 1))
        for c in (case, features.serial(name))
    )
    rows = abs(own - whole.T).argmin(axis=1)
    rows = np.concatenate([rows + part * len(whole) for part in range(len(case.model.V))])
    answer = oracles.Answer(filtered.mean[:, rows], filtered.variance[:, rows], filtered.log_evidence)
    results = [fg.particle_filter(*case.arguments, dt=DT, particles=1500, seed=s, **PAPER) for s in range(6)]
    oracles.assert_replicates_agree(results, answer, ess)


@pytest.mark.ranks(2)
def test_two_members_give_what_one_does(name):
    ensemble = problems.ensemble(1)
    arguments = features.make(name, problems.graded_interval(3, ensemble.comm)).arguments
    for options in ({}, {"localisation": "auto"}):
        shared, alone = (
            fg.particle_filter(*arguments, dt=DT, particles=21, seed=1, ensemble=members, **options)
            for members in (ensemble, None)
        )
        np.testing.assert_allclose(stacked(shared.mean), stacked(alone.mean), atol=1e-7)
