import eigenfunctions
import firedrake as fd
import numpy as np
import oracles
import pytest

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.studies.transfer import Transfer


@pytest.mark.parametrize("lumped", [False, True])
def test_everything_converges_at_second_order_in_h(lumped):
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 2)
    study = fg.convergence_study(
        lambda mesh: eigenfunctions.build(mesh, lumped=lumped),
        meshes,
        dt=0.01,
        samples=8,
        seed=1,
        exact=eigenfunctions.exact,
    )
    for name, rates in study.rates.items():
        least = 0.9 if lumped and "path" in name else 1.6  # lumping perturbs the noise itself at first order
        assert least < rates[np.isfinite(rates)][-1] < 2.4, name
    assert study.dofs.tolist() == [81, 289, 1089] and study.ess == pytest.approx(8)
    assert len(study.summary().splitlines()) == 5 and len(fg.plot.convergence(study).axes[0].lines) == 5


def test_paths_converge_at_first_order_in_dt_and_their_law_at_second():
    study = fg.convergence_study(
        eigenfunctions.build, fd.UnitSquareMesh(8, 8), dt=0.013 / 2 ** np.arange(4), samples=64, seed=1
    )
    rates = {name: rates[-2] for name, rates in study.rates.items()}
    expected = {"path": 1, "guided path": 1, "guide": 2, "posterior mean": 2, "log evidence": 2}
    assert rates == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize("lumped", [False, True])
def test_restricted_noise_has_the_coarse_law(lumped):
    coarse, fine = (
        Space(fd.FunctionSpace(mesh, "CG", 1)) for mesh in fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    )
    laws = [np.eye(s.size) if lumped else oracles.mass_and_laplacian(s.V)[0] for s in (coarse, fine)]
    source = np.hstack([oracles.root(laws[1]), np.zeros((fine.size, 40))])
    root = Transfer(coarse, fine).restrict(
        fg.WhiteNoise(coarse.V, lumped=lumped), source, lambda rows: np.eye(rows, source.shape[1], fine.size)
    )
    np.testing.assert_allclose(root @ root.T, laws[0], atol=1e-12)


def test_a_nonlinear_model_with_a_gaussian_start():
    def build(cells):
        model = fg.models.amari(cells, correlation_length=2.0)
        data = fg.Observations([0.5], [[0.1] * 15], fg.models.amari_sensors(model.V), 0.1)
        return model, data, fg.Gaussian(0.0, model.Q)

    study = fg.convergence_study(build, [256, 512, 1024], dt=0.1, seed=1)
    assert (
        study.rates["path"][1] > 0.8 and study.rates["guided path"][1] > 0.8
    )  # this noise has one derivative


def test_levels_that_are_not_nested_are_refused():
    mesh = fd.UnitSquareMesh(4, 4)
    for message, meshes, dt in [
        ("spaces .* must be nested", [mesh, fd.UnitSquareMesh(6, 6)], 0.1),
        ("steps .* must be nested", mesh, [0.125, 0.1]),
        ("two or more", mesh, 0.1),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.convergence_study(eigenfunctions.build, meshes, dt=dt, seed=1)
