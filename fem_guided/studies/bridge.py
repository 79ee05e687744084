"""Two neighbouring levels compared on the same Markov chains, for weights that collapse.

Let `w` and `w′` be the levels' weights, as functions of the noise that they share. Each varies too much for
importance sampling, but their ratio tends to 1 under refinement. So pCN chains sample the noise with the
density `√(w w′)`, and the levels weight its draws by `√(w / w′)` and by `√(w′ / w)`. This is bridge sampling.
Both levels see the same draws, so the Monte Carlo error of a difference shrinks with the difference.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..guides.proposal import Proposal
from ..runs import weights
from .coupling import Hierarchy, Inputs, batches
from .estimates import Samples

_ACCEPTANCE = 0.3
_BURN_IN = 5.0  # in renewals: the accepted moves of one shrink the share of the old noise by a factor of e
_LEAST_BURN_IN = 20  # moves
_MOST_BURN_IN = 500
_LARGEST_DRIFT = 4.0  # standard errors
_LEAST_OVERLAP = 0.05  # the ESS of a level's weights, as a share of the draws


@dataclass(frozen=True)
class Bridge:
    """Each sample of a level is a chain's weighted mean. Only the ratio of the levels' mean weights has a
    meaning, and it is the ratio of their evidences."""

    coarse: Samples
    fine: Samples
    trouble: str | None  # why the estimates cannot be trusted


class _Chains:
    """pCN chains in antithetic pairs. Arrays have the two levels first and the chains last."""

    def __init__(self, hierarchy: Hierarchy, proposals: Sequence[Proposal], labels: np.ndarray) -> None:
        self.hierarchy = hierarchy
        self.proposals = proposals
        self.labels = labels
        self.streams = (hierarchy.stream.child("bridge", k) for k in itertools.count())
        self.inputs = hierarchy.draw(next(self.streams), labels)
        self.states, self.log_weights = self._run(self.inputs)
        self.beta = 0.5

    def _run(self, inputs: Sequence[Inputs]) -> tuple[list[np.ndarray], np.ndarray]:
        paths = [own.paths(proposal) for own, proposal in zip(inputs, self.proposals, strict=True)]
        return [own.states(slice(None)) for own in paths], np.array(
            [own.log_weights.sum(axis=0) for own in paths]
        )

    @np.errstate(invalid="ignore")
    def move(self) -> float:
        """Returns the share of the chains that moved."""
        stream = next(self.streams)
        generator = stream.child("uniforms", int(self.labels[0])).generator()
        for_acceptance, for_start = np.tile(generator.random((2, len(self.labels))), 2)
        fresh = self.hierarchy.draw(stream, self.labels)
        proposed = [
            _pcn(old, new, self.beta, restarted=for_start < self.beta**2)
            for old, new in zip(self.inputs, fresh, strict=True)
        ]
        states, log_weights = self._run(proposed)
        accepted = np.log1p(-for_acceptance) < (log_weights - self.log_weights).mean(axis=0)
        self.log_weights[:, accepted] = log_weights[:, accepted]
        for level, (old, new) in enumerate(zip(self.inputs, proposed, strict=True)):
            self.states[level][..., accepted] = states[level][..., accepted]
            old.base_states[accepted] = new.base_states[accepted]
            old.initial[accepted] = new.initial[accepted]
            old.noise[accepted] = new.noise[accepted]
        return float(accepted.mean())

    def burn_in(self) -> int | None:
        """Adapts `beta` until the chains forget their start. Returns the number of moves, if they do."""
        renewals = 0.0
        for moves in range(1, _MOST_BURN_IN + 1):
            acceptance = self.move()
            renewals += acceptance * self.beta**2 / 2
            self.beta = min(1.0, self.beta * np.exp((acceptance - _ACCEPTANCE) / np.sqrt(moves)))
            if renewals >= _BURN_IN and moves >= _LEAST_BURN_IN:
                return moves
        return None

    def sample(self, moves: int) -> tuple[list[Samples], np.ndarray]:
        """Each level's weighted means along the chains, and the trace (move, level, chain) of the weights."""
        means = [np.zeros_like(states) for states in self.states]
        log_sums = np.full(self.log_weights.shape, -np.inf)
        trace = []
        for _ in range(moves):
            self.move()
            trace.append(self.log_weights.copy())
            log_ratios = self.log_weights - self.log_weights.mean(axis=0)
            log_sums = np.logaddexp(log_sums, log_ratios)
            for mean, states, shares in zip(means, self.states, np.exp(log_ratios - log_sums), strict=True):
                mean += shares * (states - mean)
        pairs = np.tile(self.labels, 2)
        samples = [
            Samples(mean, own - np.log(moves), pairs) for mean, own in zip(means, log_sums, strict=True)
        ]
        return samples, np.array(trace)


def _pcn(old: Inputs, fresh: Inputs, beta: float, restarted: np.ndarray) -> Inputs:
    """A start that the user's function draws cannot be moved a little, so some chains propose a new one."""
    kept = np.float32(np.sqrt(1 - beta**2))
    added = np.float32(beta)
    return Inputs(
        np.where(restarted[:, None], fresh.base_states, old.base_states),
        kept * old.initial + added * fresh.initial,
        kept * old.noise + added * fresh.noise,
    )


def bridge(hierarchy: Hierarchy, proposals: Sequence[Proposal], pairs: int) -> Bridge | None:
    """Between the two levels of a hierarchy, with a chain for each sample; None if these move too slowly."""
    parts = []
    traces = []
    for labels in batches(pairs):
        chains = _Chains(hierarchy, proposals, labels)
        moves = chains.burn_in()
        if moves is None:
            return None
        samples, trace = chains.sample(2 * moves)
        parts.append(samples)
        traces.append(trace)
    coarse, fine = (Samples.joined(own) for own in zip(*parts, strict=True))
    return Bridge(coarse, fine, _trouble(traces))


def _trouble(traces: Sequence[np.ndarray]) -> str | None:
    """From the traces (move, level, chain) of the log weights of each batch of chains."""
    halves = [np.array_split(trace.mean(axis=1), 2) for trace in traces]
    drifts = np.concatenate([second.mean(axis=0) - first.mean(axis=0) for first, second in halves])
    log_ratios = np.concatenate([np.diff(trace, axis=1).ravel() / 2 for trace in traces])
    overlap = min(weights.ess(log_ratios), weights.ess(-log_ratios)) / len(log_ratios)
    if drifts.mean() * np.sqrt(len(drifts)) > _LARGEST_DRIFT * drifts.std():
        return "the chains were still drifting"
    if overlap < _LEAST_OVERLAP:
        return "the posteriors are too far apart"
    return None
