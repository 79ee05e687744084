"""The log evidence as a function of the parameters, and the objective that `fit` maximises."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...guides.base import Guide
from ...guides.intervals import Interval
from ...guides.model_at import ModelAt
from ...guides.pilot import Pilot
from ...guides.proposal import Proposal
from ...runs.problem import Problem
from ...runs.ranks import InferenceWarning
from ...runtime.parallel import together
from ...stepping.start import Start
from ...stepping.stepper import Stepper
from ..exact_evidence import exact_log_evidence, is_linear_gaussian, most_columns
from ..smc import PathSmc, evidence_trouble, pieces_of
from .coordinates import Coordinates

_FEW_PARTICLES = 32  # for a search, unless a third of all is more
_NEAREST = 7  # evaluations, by which the weights at a point are judged
REFUSALS = (ValueError, ArithmeticError, np.linalg.LinAlgError)  # of values that the model does not allow


class Evidence:
    """The log evidence at any values of the parameters with these `names`. Every rank gets the same numbers.

    It is exact if `guide` is None. Otherwise the guide learns only at `centre_on`, which is far dearer than
    SMC, and follows the parameters from there.
    """

    def __init__(self, problem: Problem, names: list[str], particles: int, memory: float) -> None:
        self.problem = problem
        self.names = names
        self.guide: Guide | None = None
        self.evaluations = 0
        self._particles = particles
        self._memory = memory
        self._proposal: Proposal | None = None
        self._troubles: dict[int, tuple[np.ndarray, str | None]] = {}  # with the values, by draw
        self._users_model = ModelAt(problem.stepper, problem.start, problem.intervals)

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    @contextmanager
    def _in_force(self, values: np.ndarray) -> Iterator[tuple[Stepper, Start, Sequence[Interval]]]:
        """Gives the parts of the model at these values, which are in force within the block."""
        model = self._users_model.at(self._named(values))
        assert model.start is not None
        with model.in_force():
            yield model.stepper, model.start, model.intervals

    def _is_linear_gaussian(self, values: np.ndarray) -> bool:
        with self._in_force(values) as (stepper, start, intervals):
            return is_linear_gaussian(stepper, start, intervals)

    def can_be_exact(self, values: np.ndarray) -> bool:
        """Nearby values are tried too, since a parameter at 0 may switch a nonlinear term off."""
        if not self._is_linear_gaussian(values):
            return False
        for sign in (1, -1):
            try:
                nearby = values + sign * 1e-2 * np.where(values == 0, 1, values)
                return self._is_linear_gaussian(nearby)
            except REFUSALS:
                continue
        return True

    def centre_on(self, values: np.ndarray, afresh: bool) -> None:
        """Fit the guide here: `afresh`, or else starting from its last fit."""
        if self.guide is None:
            return
        problem = self.problem
        followed = self._named(1e-4 * np.where(values == 0, 1, abs(values)))
        stream = problem.stream.child("pilot", self.evaluations)
        with self._in_force(values) as (stepper, start, intervals):
            pilot = replace(Pilot.shared(start, stream, problem.ranks.members), followed=followed)
            guide = self.guide
            if self._proposal is not None and not afresh:
                guide = self._proposal.guide
                pilot = replace(pilot, refits=1)
            self._proposal = None  # so that two are never held
            self._proposal = guide.make_proposal(stepper, start, pieces_of(intervals), pilot, self._memory)

    def at(self, values: np.ndarray, draw: int, members: MPI.Comm) -> float:
        """`draw` names the random numbers, and the `members` share the particles. Draw 0 is rough."""
        with self._in_force(values) as (stepper, start, intervals):
            if self.guide is not None:
                assert self._proposal is not None
                return self._by_smc(self._proposal.moved(stepper, start), values, draw, members)
            exact = exact_log_evidence(stepper, start, intervals, most_columns(stepper, self._memory))
        if exact is None:
            raise MemoryError(
                "the exact evidence needs more than guide_memory: raise that, or give a guide for SMC"
            )
        return exact

    def _by_smc(self, proposal: Proposal, values: np.ndarray, draw: int, members: MPI.Comm) -> float:
        problem = self.problem
        size = self._particles
        if draw == 0:
            size = min(size, max(size // 3, _FEW_PARTICLES, members.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)  # of particles lost at values far from the peak
            smc = PathSmc(problem, proposal, problem.stream.child(draw), size, members)
        if draw:
            self._troubles[draw] = (values, evidence_trouble(smc))
        return smc.log_evidence

    def trouble_near(self, values: np.ndarray) -> str | None:
        """What was wrong with the weights in most of the evaluations nearest to these values, if anything.
        Every rank calls it."""
        shares = self.problem.ranks.members.allgather(self._troubles)
        by_draw = {draw: entry for share in shares for draw, entry in share.items()}
        if not by_draw:
            return None
        points, troubles = zip(*(by_draw[draw] for draw in sorted(by_draw)), strict=True)
        spreads = np.std(points, axis=0)
        distances = np.linalg.norm((np.array(points) - values) / np.where(spreads > 0, spreads, 1), axis=1)
        nearest = [troubles[j] for j in np.argsort(distances, kind="stable")[:_NEAREST]]
        found = list(filter(None, nearest))
        return self.problem.ranks.world.bcast(found[0] if 2 * len(found) > len(nearest) else None)

    def _or_zero(self, values: np.ndarray, draw: int, members: MPI.Comm) -> float:
        try:
            with np.errstate(all="ignore"):
                log_evidence = self.at(values, draw, members)
        except REFUSALS:
            log_evidence = -np.inf
        self.problem.ranks.collect_garbage()
        return log_evidence if np.isfinite(log_evidence) else -np.inf

    def __call__(self, points: Sequence[np.ndarray], rough: bool = False) -> np.ndarray:
        """The log evidence at each point. It is −∞ where the model refuses the values or blows up.

        `rough` evaluations have few particles and always the same random numbers. Others have new ones.
        """
        ranks = self.problem.ranks
        members = ranks.members
        draws = [0 if rough else self.evaluations + 1 + j for j in range(len(points))]
        self.evaluations += len(points)
        if len(points) == 1 and self.guide is not None:
            evidence = self._or_zero(points[0], draws[0], members)
            ranks.raise_failure()
            return np.array([ranks.world.bcast(evidence)])
        found = np.zeros(len(points))
        with together(members):
            for j in range(members.rank, len(points), members.size):
                found[j] = self._or_zero(points[j], draws[j], MPI.COMM_SELF)
        ranks.raise_failure()
        return ranks.world.bcast(np.sum(members.allgather(found), axis=0))


class Objective:
    """The log evidence and the log prior, as a function of the coordinates."""

    def __init__(self, evidence: Evidence, coordinates: Coordinates) -> None:
        self._evidence = evidence
        self._coordinates = coordinates
        self.is_noisy = evidence.guide is not None

    def __call__(self, points: Sequence[np.ndarray] | np.ndarray, rough: bool = False) -> np.ndarray:
        values = [self._coordinates.values(free) for free in points]
        return self._evidence(values, rough) + [self._coordinates.log_prior(own) for own in values]

    def centre_on(self, free: np.ndarray, afresh: bool) -> None:
        self._evidence.centre_on(self._coordinates.values(free), afresh)
