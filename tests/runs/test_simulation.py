import numpy as np
import problems

import fem_guided as fg


def test_simulated_data_have_the_models_law():
    p = problems.advection(True, forcing=1.0)
    draws = np.array(
        [
            fg.simulate(p.model, p.x0, [0.3], p.data.L, p.Sigma, dt=p.dt, seed=s)[1].values[0]
            for s in range(100)
        ]
    )
    J, b, C = p.twin.transition(0, 0.3, p.dt)
    root = np.linalg.cholesky(p.rows @ (J @ p.covariance0 @ J.T + C) @ p.rows.T + p.Sigma)
    white = np.linalg.solve(root, (draws - p.rows @ (J @ p.mean0 + b)).T)
    assert (
        abs(white.mean(axis=1)).max() < 3.5 / 10
        and abs(white @ white.T / 100 - np.eye(3)).max() < 3.5 * np.sqrt(2) / 10
    )
