"""Dense answers from Firedrake's assembly and NumPy alone. Nothing here imports the package."""

from dataclasses import dataclass
from functools import lru_cache

import firedrake as fd
import numpy as np
from scipy import linalg, special, stats


def dense(form):
    matrix = fd.assemble(form, mat_type="aij").petscmat
    return matrix.convert("dense", fd.PETSc.Mat()).getDenseArray().copy()


def values(field):
    return np.concatenate([part.data_ro.ravel() for part in field.dat])


def stacked(fields):
    return np.array([values(field) for field in fields])


@lru_cache(maxsize=4)
def mass_and_laplacian(V, lumped=False):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    M = dense(fd.inner(u, v) * fd.dx)
    return np.diag(M.sum(axis=1)) if lumped else M, dense(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx)


def matern(V, sigma, kappa, alpha, lumped=False):
    M, K = mass_and_laplacian(V, lumped)
    eigenvalues, modes = linalg.eigh(K, M)
    return sigma**2 * (modes * (kappa**2 + eigenvalues) ** -float(alpha)) @ modes.T


def root(covariance):
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))


@dataclass
class Dense:
    """M dx = (K x + load(t, x)) dt + M Q^½ dW by the θ-method, with x = g on the rows `fixed`."""

    M: np.ndarray
    K: np.ndarray
    Q: np.ndarray
    theta: float = 0.5
    fixed: tuple = ()
    g: float = 0.0
    load: object = None

    def step(self, dt):
        """x⁺ = J x + G load + b + N(0, C)."""
        left, free = self.M - self.theta * dt * self.K, np.ones(len(self.M))
        free[list(self.fixed)] = 0
        inverse = np.linalg.inv(free[:, None] * left + np.diag(1 - free))
        S = inverse * free
        J = S @ (self.M + (1 - self.theta) * dt * self.K)
        return J, dt * S, inverse @ (1 - free) * self.g, dt * S @ self.M @ self.Q @ self.M @ S.T

    def grid(self, start, end, dt):
        count = int(np.ceil((end - start) / dt - 1e-9))
        return np.linspace(start, end, count + 1)[:-1], (end - start) / max(count, 1)

    def transition(self, start, end, dt):
        """For a load that does not depend on x."""
        times, h = self.grid(start, end, dt)
        J, G, b, C = self.step(h)
        total, shift, noise = np.eye(len(J)), np.zeros(len(J)), np.zeros_like(J)
        for t in times:
            forced = 0 if self.load is None else G @ self.load(t, None)
            total, shift, noise = J @ total, J @ shift + b + forced, J @ noise @ J.T + C
        return total, shift, noise

    def simulate(self, x, times, dt, generator):
        """Paths from the columns of x, at `times`."""
        states = []
        for start, end in zip([0, *times], times, strict=False):
            grid, h = self.grid(start, end, dt)
            J, G, b, C = self.step(h)
            B = root(C)
            for t in grid:
                x = J @ x + G @ self.load(t, x) + b[:, None] + B @ generator.standard_normal(x.shape)
            states.append(x)
        return np.array(states)


@dataclass
class Answer:
    mean: np.ndarray
    variance: np.ndarray
    log_evidence: float


def kalman(model, mean, covariance, times, ys, Ls, Sigmas, dt):
    """The filter's and the RTS smoother's answers."""
    evidence, history = 0.0, []
    for start, end, y, L, Sigma in zip([0, *times], times, ys, Ls, Sigmas, strict=False):
        J, b, C = model.transition(start, end, dt)
        mean, covariance = prior = J @ mean + b, J @ covariance @ J.T + C
        if (seen := ~np.isnan(y)).any():
            y, L = y[seen], L[seen]
            S = L @ covariance @ L.T + Sigma[np.ix_(seen, seen)]
            evidence += stats.multivariate_normal.logpdf(y, L @ mean, S)
            gain = np.linalg.solve(S, L @ covariance).T
            mean, covariance = mean + gain @ (y - L @ mean), covariance - gain @ S @ gain.T
        history.append((mean, covariance, J, *prior))
    smoothed = [history[-1][:2]]
    for (m, P, *_), (_, _, J, predicted, spread) in zip(history[-2::-1], history[:0:-1], strict=True):
        gain = P @ J.T @ np.linalg.pinv(spread, 1e-13, hermitian=True)
        smoothed.insert(
            0, (m + gain @ (smoothed[0][0] - predicted), P + gain @ (smoothed[0][1] - spread) @ gain.T)
        )
    return tuple(
        Answer(
            np.array([entry[0] for entry in part]),
            np.array([entry[1].diagonal() for entry in part]),
            evidence,
        )
        for part in (history, smoothed)
    )


def importance(states, log_likelihoods):
    """The filter's and the smoother's answers from prior paths (time, row, path), and the final ESS."""
    logs = np.cumsum(log_likelihoods, axis=0)
    weights, evidence = special.softmax(logs, axis=1), special.logsumexp(logs[-1]) - np.log(logs.shape[1])
    answers = []
    for w in (weights, np.broadcast_to(weights[-1], weights.shape)):
        mean = np.einsum("tip,tp->ti", states, w)
        answers.append(Answer(mean, np.einsum("tip,tp->ti", (states - mean[..., None]) ** 2, w), evidence))
    return *answers, 1 / (weights[-1] ** 2).sum()


def assert_replicates_agree(results, answer, oracle_ess=np.inf, evidence=True):
    """Independent runs against the answer, by a t test at each entry with a joint level of 0.1 %.

    The runs must also be precise, or the test would have no power.
    """
    scale = np.sqrt(np.maximum(answer.variance, 0))
    cases = [
        (np.array([stacked(r.mean) for r in results]), answer.mean, scale, 0.1),
        (np.array([stacked(r.variance) for r in results]), answer.variance, np.sqrt(2) * scale**2, 0.1),
    ]
    if evidence:
        cases.append((np.exp([r.log_evidence - answer.log_evidence for r in results]), 1.0, 1.0, 0.15))
    for samples, expected, size, precision in cases:
        error = np.sqrt(samples.var(axis=0, ddof=1) / len(samples) + size**2 / oracle_ess)
        quantile = stats.t.isf(0.0005 / max(np.size(expected), 1), len(samples) - 1)  # a rank may own no rows
        assert np.all(abs(samples.mean(axis=0) - expected) <= quantile * error + 1e-9)
        assert np.all(error <= precision * size + 1e-9)


def assert_worth(draws, results, answer, oracle_ess=np.inf, rows=slice(None)):
    """Each run is worth so many independent draws: their average is within four of its errors of the answer.

    A t test on few runs allows about ten errors, so it can miss a variance that is 30 % too large. This
    test sees such a fault if the runs are worth 1,000 draws together.
    """
    means = np.mean([stacked(result.mean) for result in results], axis=0)
    variances = np.mean([stacked(result.variance) for result in results], axis=0)
    error = np.sqrt(1 / (draws * len(results)) + 1 / oracle_ess)
    variance = abs(answer.variance[:, rows])
    assert_below(abs(means - answer.mean)[:, rows], 4 * error * np.sqrt(variance))
    assert_below(abs(variances[:, rows] - variance), 4 * np.sqrt(2) * error * variance)


def assert_near(result, answer):
    """For an approximation, whose bias exceeds its Monte Carlo error: the means are as good as those of
    eight independent draws, and the typical variance is right within 20 %."""
    free = answer.variance > 1e-12
    assert_below(np.mean((stacked(result.mean) - answer.mean)[free] ** 2 / answer.variance[free]), 1 / 8)
    assert_below(abs(np.median(stacked(result.variance)[free] / answer.variance[free]) - 1), 0.2)


def assert_below(errors, tolerances):
    """A failure says by what factor the worst entry exceeds its tolerance."""
    worst = np.max(errors / (tolerances + 1e-9), initial=0)
    assert worst <= 1, f"an error is {worst:.2f} times its tolerance"


def assert_chain_has_the_law(states, answer, oracle_ess, rows=slice(None)):
    """A chain's states (time, draw, row) have the answer's means and, on average, its variances."""
    import arviz  # slow to import

    def assert_centred(samples, oracle_variance):
        error = np.sqrt(arviz.mcse(samples).item() ** 2 + oracle_variance)
        assert_below(abs(samples.mean()), 4 * error)

    states, mean, variance = (
        np.moveaxis(states, 1, 0)[..., rows],
        answer.mean[:, rows],
        answer.variance[:, rows],
    )
    free = variance > 1e-12
    scores = (states[:, free] - mean[free]) / np.sqrt(variance[free])
    for entry in scores.T:
        assert_centred(entry, 1 / oracle_ess)
    assert_centred((scores**2).mean(axis=1) - 1, 2 / oracle_ess)


def misfits(result, data, noise_variance):
    """The posterior mean of `(y − L x)² / σ²` for each measured value.

    If the data come from the model, each is 1 on average. If the noise is also small beside the error of a
    forecast, each is close to 1, because the posterior at the sensor is then nearly `N(y, σ²)`.
    """
    seen = result.draws(data.L)
    squares = (data.values[:, None] - seen.values) ** 2 / noise_variance
    return np.einsum("td,tds->ts", seen.weights, squares)[~np.isnan(data.values)]


def assert_draws_agree(draws, grid, log_density):
    """The mean and the variance, within four of ArviZ's Monte Carlo errors of those by quadrature."""
    import arviz  # slow to import

    density = np.exp(log_density - np.max(log_density))
    density /= density.sum()
    mean = density @ grid
    variance = density @ (grid - mean) ** 2
    assert arviz.ess(draws) > 60
    for samples, expected in [(draws, mean), ((draws - mean) ** 2, variance)]:
        assert abs(samples.mean() - expected) < 4 * arviz.mcse(samples).item()


def midpoints(low, high, count=40):
    return low + (high - low) * (np.arange(count) + 0.5) / count
