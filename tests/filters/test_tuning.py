"""The default filter, which chooses its lag, its fits and its moves."""

import shutil
from dataclasses import replace

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg
from fem_guided.filters import exact
from fem_guided.filters.window import LagWindow
from fem_guided.guides import linearised_once
from fem_guided.guides.fit import Affine

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
FIXED = fg.Tempering(moves=1, beta=None, ess=0.5)


@pytest.fixture
def moves(monkeypatch):
    """Of each move: the intervals in the window, and whether it changed the newest alone."""
    made = []
    move = LagWindow.move

    def noted(window, stream, beta, temperature, newest_only=False):
        made.append((len(window.intervals), newest_only))
        return move(window, stream, beta, temperature, newest_only)

    monkeypatch.setattr(LagWindow, "move", noted)
    return made


@pytest.fixture
def many_stages(monkeypatch):
    monkeypatch.setattr(exact, "ADAPTIVE", replace(FIXED, ess=0.99))


def replicates(p, particles):
    return [fg.particle_filter(*p.arguments, dt=p.dt, particles=particles, seed=seed) for seed in range(12)]


@pytest.mark.parametrize("gaussian", [False, True])
def test_it_agrees_with_the_kalman_filter(gaussian, moves, many_stages):
    p = problems.advection(gaussian, forcing=1.0)
    oracles.assert_replicates_agree(replicates(p, 1000), p.kalman()[0])
    assert (3 if gaussian else 2, False) in moves


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_it_agrees_with_brute_force(noise, moves, many_stages):
    p, answer, _, ess = problems.bistable(noise)
    oracles.assert_replicates_agree(replicates(p, 2000), answer, ess)
    assert {(1, True), (2, True), (2, False)} <= set(moves)


def two_wells():
    """A sharp drift, which no affine fit describes."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    model = fg.SPDE(V, F=lambda t, x: 8 * (x - x**3), Q=fg.WhiteNoise(V, 0.4, lumped=True), lumped=True)
    L = fg.point_values(V, np.linspace(0, 1, 9))
    return model, fg.simulate(model, 0.0, [1.0, 2.0, 3.0], L, 0.001, dt=0.02, seed=0)[1], 0.0


def test_a_poor_guide_gets_more_moves_and_no_lag(moves):
    result = fg.particle_filter(*two_wells(), dt=0.02, seed=1)
    stages = sum(len(step.temperatures) for step in result.diagnostics)
    assert set(moves) == {(1, True)}
    assert len(moves) > 3 * stages


def test_a_good_guide_gets_a_lag_and_one_move(moves):
    result = problems.stored_filter(particles=50)
    assert len(moves) == sum(len(step.temperatures) for step in result.diagnostics)
    assert max(moves)[0] > 1


def test_the_choices_survive_a_restart(tmp_path):
    model, data, x0 = two_wells()
    settings = {"dt": 0.02, "particles": 30, "seed": 1}
    fg.particle_filter(model, data[:2], x0, checkpoint=tmp_path, **settings)
    resumed = fg.particle_filter(model, data, x0, checkpoint=tmp_path, **settings)
    assert resumed.log_evidence == fg.particle_filter(model, data, x0, **settings).log_evidence


@pytest.mark.parametrize("error", [100.0, np.inf])
def test_a_fit_that_does_harm_gives_way_to_the_papers_guide(monkeypatch, error):
    run_pilot = linearised_once.run_pilot

    def misleading(*arguments, **options):
        run = run_pilot(*arguments, **options)
        for time, step in run.fit.steps.items():
            run.fit.steps[time] = Affine(tuple(slope + error for slope in step.slopes), step.offset)
        return run

    monkeypatch.setattr(linearised_once, "run_pilot", misleading)
    p = problems.bistable()[0]
    with np.errstate(all="ignore"):
        result = fg.particle_filter(*p.arguments, dt=p.dt, seed=1)
    assert min(step.ess for step in result.diagnostics) > 30


@pytest.mark.parametrize("given", [{"lag": 3}, {"guide": fg.guides.Linearised()}])
def test_a_given_setting_turns_the_choosing_off(given):
    result = problems.stored_filter(**given)
    fixed = problems.stored_filter(tempering=FIXED)
    assert result.settings == fixed.settings
    assert result.log_evidence == fixed.log_evidence


def test_a_checkpoint_of_format_1_goes_on_under_its_own_settings(tmp_path):
    stored = problems.ROOT / "tests" / "fixtures" / "version_1" / "filter_checkpoint"
    resumed = problems.stored_filter(7, checkpoint=shutil.copytree(stored, tmp_path / "copy"))
    fixed = problems.stored_filter(7, tempering=FIXED)
    assert resumed.settings == fixed.settings
    np.testing.assert_allclose(problems.digest(resumed), problems.digest(fixed), rtol=1e-5, atol=1e-6)
