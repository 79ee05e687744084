import shutil
import warnings

import firedrake as fd
import numpy as np
import problems
import pytest
from oracles import stacked

import fem_guided as fg
from fem_guided.runs.genealogy import Genealogy
from fem_guided.runs.weights import RESAMPLERS

V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
DECAY = -0.3 * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
MODEL = fg.SPDE(V, DECAY, Q=fg.Matern(V, 1.0, 2.0))
WALK = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
L = fg.point_values(V, [0.25, 0.75])
BOOTSTRAP = {"dt": 1.0, "guide": fg.guides.Unguided(), "tempering": None}
GUIDED = {"dt": 1.0, "guide": fg.guides.OrnsteinUhlenbeck(solver="discrete")}


def simulated(count, covariance=None, **options):
    return fg.simulate(MODEL, 0.0, np.arange(1, count + 1), L, covariance, dt=1.0, seed=1, **options)[1]


@pytest.mark.parametrize("name", RESAMPLERS)
def test_the_families_are_those_of_the_traced_ancestors(name):
    generator = np.random.default_rng(0)
    genealogy = Genealogy(30)
    lines = [np.arange(30)]
    for _ in range(25):
        weights = generator.dirichlet(np.ones(30))
        ancestors = RESAMPLERS[name](weights, generator)
        genealogy.add(ancestors, weights)
        lines = [*(line[ancestors] for line in lines), np.arange(30)]
        for generation, line in enumerate(lines):
            _, first_labels = np.unique(line, return_index=True)
            np.testing.assert_array_equal(genealogy.first_labels(generation), first_labels)


def test_lines_that_merge_by_chance_add_no_variance_to_the_evidence():
    """With equal weights the evidence is exact, though two lines have merged with a chance of 20 / 2000."""
    generator = np.random.default_rng(0)
    genealogy = Genealogy(2000)
    weights = np.full(2000, 1 / 2000)
    for _ in range(20):
        genealogy.add(RESAMPLERS["multinomial"](weights, generator), weights)
    assert 1 / genealogy.families(0, weights) > 0.007
    assert genealogy.log_evidence_variance(weights) < 0.003


@pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")
@pytest.mark.parametrize(
    "model, count, settings",
    [
        (MODEL, 4, BOOTSTRAP | {"tempering": fg.Tempering(1)}),
        # It never forgets, and its resampler merges lines even at equal weights.
        (WALK, 10, GUIDED | {"tempering": None, "resampling": "multinomial", "ess_threshold": 1.0}),
    ],
)
def test_the_standard_errors_are_the_spread_over_seeds(model, count, settings):
    """A standard deviation from 40 seeds is within 11 % or so."""
    data = simulated(count, 0.1)
    runs = [fg.particle_filter(model, data, 0.0, particles=400, seed=seed, **settings) for seed in range(40)]
    spread = np.var([stacked(run.mean) for run in runs], axis=0, ddof=1).mean()
    estimate = np.mean([stacked(run.mean_error) ** 2 for run in runs])
    assert np.sqrt(estimate / spread) == pytest.approx(1, abs=0.2)
    independent = np.mean([stacked(run.variance) for run in runs]) / 400
    assert spread > 1.8 * independent
    spread = np.var([run.log_evidence for run in runs], ddof=1)
    estimate = np.mean([run.log_evidence_error**2 for run in runs])
    assert np.sqrt(estimate / spread) == pytest.approx(1, abs=0.33)


@pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")
@pytest.mark.parametrize("noise", [{"covariance": 0.05}, {"likelihood": fg.StudentT(4, 0.3)}])
def test_a_sound_filter_predicts_nine_values_in_ten(noise):
    result = fg.particle_filter(MODEL, simulated(80, **noise), 0.0, particles=200, seed=1, **GUIDED)
    coverage = [entry.predictive_coverage for entry in result.diagnostics[1:]]
    assert np.mean(coverage) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 158))
    assert result.diagnosis is None
    assert len(result.diagnostics[-1].families) == 8


def test_a_model_with_too_little_noise_is_told_so():
    quiet = fg.SPDE(V, DECAY, Q=fg.Matern(V, 0.1, 2.0))
    with pytest.warns(fg.InferenceWarning):
        result = fg.particle_filter(quiet, simulated(16, 1e-6), 0.0, seed=1, **GUIDED)
    assert "outside their predicted" in result.diagnosis


def test_a_collapse_is_told_once_and_survives_a_checkpoint_and_saving(tmp_path):
    data = simulated(8, 1e-3)
    settings = BOOTSTRAP | {"particles": 200, "seed": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        whole = fg.particle_filter(MODEL, data, 0.0, **settings)
        assert sum('localisation="auto"' in str(warning.message) for warning in caught) == 1
        for count in (1, 4, 8):
            resumed = fg.particle_filter(MODEL, data[:count], 0.0, checkpoint=tmp_path / "run", **settings)
    assert "independent ones" in whole.diagnosis
    assert "or more" in whole.summary()
    assert np.all(stacked(whole.mean_error)[-1] ** 2 > 0.1 * stacked(whole.variance)[-1])
    np.testing.assert_allclose(stacked(resumed.mean_error), stacked(whole.mean_error), rtol=1e-10)
    fg.save(resumed, tmp_path / "saved")
    loaded = fg.load(tmp_path / "saved")
    assert loaded.diagnostics == resumed.diagnostics
    assert loaded.summary() == whole.summary()
    np.testing.assert_allclose(np.sort(stacked(loaded.mean_error)), np.sort(stacked(whole.mean_error)))


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
def test_the_diagnosis_starts_afresh_from_a_checkpoint_without_one(tmp_path):
    shutil.copytree(problems.ROOT / "tests/fixtures/version_1/filter_checkpoint", tmp_path / "run")
    problems.stored_filter(6, checkpoint=tmp_path / "run")
    fg.save(problems.stored_filter(7, checkpoint=tmp_path / "run"), tmp_path / "saved")
    result = fg.load(tmp_path / "saved")
    diagnosed = [entry.effective_particles is not None for entry in result.diagnostics]
    assert [error is not None for error in result.mean_error] == diagnosed
    assert not diagnosed[0]
    assert diagnosed[-2:] == [True, True]
    assert result.log_evidence_error is None


def test_the_variance_of_the_evidence_is_at_least_that_of_independent_weights():
    """The family of two gets less than its share, which makes the estimate from the families negative."""
    genealogy = Genealogy(8)
    weights = np.array([2, 0, 1, 1, 1, 1, 1, 1]) / 8
    genealogy.add(np.array([0, 0, 2, 3, 4, 5, 6, 7]), weights)
    later = np.array([1, 1, 2, 2, 2, 2, 2, 2]) / 14
    expected = sum(own @ own - 1 / 8 for own in (weights, later))
    assert genealogy.log_evidence_variance(later) == pytest.approx(expected)
