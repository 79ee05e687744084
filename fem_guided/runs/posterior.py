"""What the sampler returns."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..runtime.optional import arviz
from .results import Estimates, FieldEstimate, Path

RHAT_LIMIT = 1.05
_PATH_RHAT_LIMIT = 1.1
_FEWEST_DRAWS = 8  # of a chain, for any statistic
_FEWEST_DRAWS_TO_BE_STUCK = 20  # a sound chain may reject fewer proposals in a row
_MOST_DIVERGENCES = 0.01  # as a share of the trajectories


@dataclass(repr=False)
class Posterior(Estimates):
    """Estimates at the observation times, pooled over the chains. Every ensemble member has them.

    Attributes
    ----------
    history, log_weights : dict, ndarray
        Each parameter and the path's log weight, as arrays (chain, iteration) with the burn-in.
    acceptance : dict
        After burn-in, for each chain; of "path", of "x0" if it is unknown, and of each parameter.
    betas : dict
        The pCN step sizes of "path" and "x0", for each chain; or the sine of the Hamiltonian one.
    paths : list
        With `thin`, the sample paths of this member's chains.
    extra : Estimates
        Estimates at `extra_times`.
    statistics : dict
        Of Hamiltonian moves, as arrays like `history`: "diverging", "energy", "energy_error",
        "acceptance_rate", "step_size" and "n_steps".
    fields : dict
        A `FieldEstimate` for each Function with a prior. R-hat, ESS and ArviZ have its summaries, under names
        such as "source.average".
    path_rhat : float or None
        With several chains, the R-hat of the state: averaged over the nodes, at the worst time.
    """

    history: dict[str, np.ndarray]
    log_weights: np.ndarray
    acceptance: dict[str, np.ndarray]
    betas: dict[str, np.ndarray]
    paths: list[Path]
    extra: Estimates
    settings: dict[str, Any]
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    fields: dict[str, FieldEstimate] = field(default_factory=dict)
    path_rhat: float | None = None

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The draws after burn-in, as arrays (chain, draw)."""
        return {name: draws[:, self.settings["burn_in"] :] for name, draws in self.history.items()}

    def _histories(self) -> dict[str, np.ndarray]:
        """Return the histories of the scalar parameters, and of the fields' summaries."""
        histories = dict(self.history)
        for name, estimate in self.fields.items():
            histories |= {f"{name}.{summary}": draws for summary, draws in estimate.history.items()}
        return histories

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x. Its sample statistics are the log
        weight and `statistics`, and the burn-in is its warm-up."""
        burn_in = self.settings["burn_in"]
        types = {"diverging": bool, "n_steps": int}
        statistics: dict[str, np.ndarray] = {
            name: values.astype(types.get(name, float)) for name, values in self.statistics.items()
        }
        statistics["log_weight"] = self.log_weights
        histories = self._histories()
        groups = {
            "posterior": {name: draws[:, burn_in:] for name, draws in histories.items()},
            "sample_stats": {name: values[:, burn_in:] for name, values in statistics.items()},
        }
        if burn_in:
            groups["warmup_posterior"] = {name: draws[:, :burn_in] for name, draws in histories.items()}
            groups["warmup_sample_stats"] = {name: values[:, :burn_in] for name, values in statistics.items()}
        groups = {name: group for name, group in groups.items() if group}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
            if arviz().__version__.startswith("0."):
                return arviz().from_dict(**groups, save_warmup=True)
            return arviz().from_dict(groups, sample_dims=["chain", "draw"], save_warmup=True)

    def _series(self) -> dict[str, np.ndarray]:
        series = self._histories() | {"log weight": self.log_weights}
        return {name: draws[:, self.settings["burn_in"] :] for name, draws in series.items()}

    def rhat(self) -> dict[str, float]:
        """ArviZ's rank-normalised R-hat of each parameter or its summaries, and of the log weight. One chain
        is cut in halves."""
        return {name: _statistic("rhat", draws) for name, draws in self._series().items()}

    def ess(self) -> dict[str, float]:
        """ArviZ's bulk effective sample size of the same. It is NaN for one that no chain has moved."""
        return {name: _statistic("ess", draws) for name, draws in self._series().items()}

    def summary(self) -> str:
        rhat = self.rhat()
        ess = self.ess()
        settings = self.settings
        width = max(map(len, rhat))
        lines = [
            f"{len(self.log_weights)} chains of {self.log_weights.shape[1]} iterations, "
            f"{settings['burn_in']} of them burn-in, seed {settings['seed']}",
            f"{'':{width}} {'mean':>10} {'sd':>10} {'R-hat':>6} {'ESS':>7} {'acceptance':>11}",
        ]
        for name, draws in self._series().items():
            move = name if name in self.acceptance else name.rpartition(".")[0]
            rate = self.acceptance.get(move, self.acceptance["path"]).mean()
            lines.append(
                f"{name:{width}} {draws.mean():10.4g} {draws.std():10.3g} {rhat[name]:6.3f} "
                f"{ess[name]:7.0f} {rate:11.3f}"
            )
        lines += [
            f"pCN on {name}: β = {beta.mean():.3g}, acceptance {self.acceptance[name].mean():.3f}"
            for name, beta in self.betas.items()
            if not self.statistics
        ]
        if self.statistics:
            after = {name: values[:, settings["burn_in"] :] for name, values in self.statistics.items()}
            lines.append(
                f"Hamiltonian moves: {after['n_steps'].mean():.3g} steps of {after['step_size'].mean():.3g}, "
                f"{after['diverging'].sum():.0f} divergences"
            )
        lines += troubles(self)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def _statistic(name: str, draws: np.ndarray) -> float:
    if draws.shape[1] < _FEWEST_DRAWS or (name == "ess" and not np.ptp(draws, axis=1).any()):
        return np.nan
    if len(draws) == 1 and name == "rhat":
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(getattr(arviz(), name)(draws))


def troubles(posterior: Posterior) -> list[str]:
    """Why it is not to be trusted."""
    checks = (_standstill, _disagreement, _parted_paths, _divergences)
    return list(filter(None, (check(posterior) for check in checks)))


def _standstill(posterior: Posterior) -> str | None:
    """R-hat cannot see chains that all stay at one start."""
    draws = posterior.log_weights.shape[1] - posterior.settings["burn_in"]
    if draws < _FEWEST_DRAWS_TO_BE_STUCK:
        return None
    is_stuck = {name: rates * draws < 0.01 for name, rates in posterior.acceptance.items()}
    is_stuck |= {name: np.ptp(values, axis=1) == 0 for name, values in posterior.parameters.items()}
    names = [name for name, by_chain in is_stuck.items() if by_chain.any()]
    if not names:
        return None
    chains = np.any([is_stuck[name] for name in names], axis=0)
    return (
        f"{chains.sum()} of {len(chains)} chains never moved in {names} after burn-in, so those draws are "
        "one point and not a posterior. Use a longer burn_in, a start from fit, or other moves"
    )


def _parted_paths(posterior: Posterior) -> str | None:
    """Chains can agree on the parameters, and yet hold different patterns."""
    draws = posterior.log_weights.shape[1] - posterior.settings["burn_in"]
    if posterior.path_rhat is None or posterior.path_rhat <= _PATH_RHAT_LIMIT or draws < _FEWEST_DRAWS:
        return None
    return (
        f"the chains disagree on the path: its R-hat is {posterior.path_rhat:.3g}, above {_PATH_RHAT_LIMIT}. "
        "If longer chains do not lower it they are in separate modes, which the estimates weigh by their "
        "numbers of chains and not by their probabilities"
    )


def _disagreement(posterior: Posterior) -> str | None:
    """Each chain fits a linearised guide for itself, and an exact guide leaves only rounding in the log
    weight: in both cases that says nothing."""
    rhat = posterior.rhat()
    if (
        posterior.settings["guide"].startswith("Linearised")
        or np.ptp(posterior._series()["log weight"]) < 1e-3
    ):
        del rhat["log weight"]
    high = ", ".join(f"{value:.2f} for {name}" for name, value in rhat.items() if value > RHAT_LIMIT)
    return f"the chains disagree: R-hat is {high}, above {RHAT_LIMIT}. Run them for longer" if high else None


def _divergences(posterior: Posterior) -> str | None:
    """Report the divergences after burn-in. Where trajectories diverge, the chains seldom go."""
    diverged = posterior.statistics.get("diverging", np.zeros((1, 0)))[:, posterior.settings["burn_in"] :]
    if diverged.sum() <= _MOST_DIVERGENCES * diverged.size:
        return None
    return (
        f"{diverged.sum():.0f} of {diverged.size} trajectories diverged, so part of the posterior may be "
        'missed. Use a longer burn_in, narrower priors, a smaller dt, or moves="pcn"'
    )
