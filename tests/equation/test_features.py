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


def well_sampled_rows(name, nodes=4):
    """Cahn–Hilliard's concentration has a long tail, which guided paths seldom reach. Their variance for it
    is up to a half too small at these sizes, so only the test without a guide checks it sharply."""
    return slice(nodes, None) if name == "drift_in_a_constraint" else slice(None)


def test_the_filter_without_a_guide_agrees_with_brute_force_in_every_row(name):
    options = {"dt": DT, "particles": 50_000, "guide": fg.guides.Unguided(), "tempering": None, "keep": 0}
    result = fg.particle_filter(*features.serial(name).arguments, seed=1, **options)
    filtered, _, ess = features.answers(name)
    oracles.assert_worth(1500, [result], filtered, ess)


@pytest.mark.parametrize("method", EXACT)
def test_an_exact_method_agrees_with_brute_force(name, method):
    run, options, kind = EXACT[method]
    arguments, answers = features.serial(name).arguments, features.answers(name)
    results = [run(*arguments, dt=DT, seed=seed, **options) for seed in range(6)]
    oracles.assert_replicates_agree(results, answers[kind], answers[2])
    oracles.assert_worth(250, results, answers[kind], answers[2], well_sampled_rows(name))


@pytest.mark.parametrize("moves, kept", [("pcn", 340), ("hamiltonian", 120)])
def test_the_sampler_finds_the_parameter_and_the_path(name, moves, kept):
    # Where a changes the operators, each leapfrog step builds them again. A burn-in that is too short to
    # adapt the metric keeps the trajectories to a quarter of their length.
    burn_in = 9 if moves == "hamiltonian" and name in ("constraint", "series") else 60
    arguments = features.serial(name).arguments
    chain = fg.smooth(
        *arguments,
        dt=DT,
        iterations=burn_in + kept,
        burn_in=burn_in,
        moves=moves,
        priors=PRIORS,
        seed=1,
    )
    mean, deviation, smoothed, oracle_ess = features.joint_posterior(name)
    draws, ess = chain.parameters["a"], chain.ess()["a"]
    assert ess > 20
    assert abs(draws.mean() - mean) < 3.5 * deviation / np.sqrt(ess)
    # The law of a is nearly uniform, and the square of a standardised uniform draw has a variance of 0.8.
    oracles.assert_below(abs(np.mean((draws - mean) ** 2) / deviation**2 - 1), 4 * np.sqrt(0.8 / ess))
    states = chain.draws(oracles.values).values
    oracles.assert_chain_has_the_law(states, smoothed, oracle_ess, well_sampled_rows(name))
    np.testing.assert_allclose(stacked(chain.variance), states.var(axis=1), rtol=2 / kept, atol=1e-9)


def test_a_changed_parameter_gives_the_steps_of_a_new_model(name):
    model, data, x0 = features.serial(name).arguments
    stepper, a, free = Stepper(model), model.parameters["a"], fg.guides.Unguided()
    before = whole_paths(model, data, x0, DT, free, stepper=stepper).ends
    with stepper.assembler.assigned({"a": 1.4}):
        changed, rebuilt = stepper.after_change({a}), whole_paths(model, data, x0, DT, free).ends
        np.testing.assert_array_equal(whole_paths(model, data, x0, DT, free, stepper=stepper).ends, before)
    assert abs(rebuilt - before).max() > 0.01
    np.testing.assert_allclose(
        whole_paths(model, data, x0, DT, free, stepper=changed).ends, rebuilt, atol=1e-10
    )


def test_the_kalman_family_is_exact_for_linear_models_and_near_for_the_rest(name):
    case, (filtered, smoothed, ess) = features.serial(name), features.answers(name)
    ensemble = fg.ensemble_kalman_filter(*case.arguments, dt=DT, members=5000, seed=1)
    oracles.assert_worth(2500, [ensemble], features.ensemble_kalman_answer(name, 50_000), 25_000)
    runs = [(fg.unscented_kalman_filter(*case.arguments, dt=DT), filtered, ess), (ensemble, filtered, 2500)]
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
        oracles.assert_near(result, answer)


def test_localised_states_meet_the_constraints_and_stay_near_the_answer(name):
    case, answer = features.serial(name), features.answers(name)[FILTER]
    common = {"dt": DT, "seed": 1, "extra_times": [0.0]}
    for result in (
        fg.particle_filter(*case.arguments, particles=1000, localisation=2.0, **common),
        fg.particle_filter(*case.arguments, particles=1000, localisation="auto", **common),
        fg.ensemble_kalman_filter(*case.arguments, members=1000, localisation=3.0, **common),
    ):
        assert np.all(abs(stacked(result.mean) - answer.mean) <= np.sqrt(answer.variance) + 1e-9)
        oracles.assert_near(result, answer)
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
    oracles.assert_worth(250, results, answer, ess, well_sampled_rows(name, len(own)))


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
