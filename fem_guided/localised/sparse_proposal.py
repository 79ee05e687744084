"""A proposal for one interval that also says where its log weight comes from."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..guides.auxiliary import AuxiliaryDrift
from ..guides.base import Guide
from ..guides.factors import Factors
from ..guides.intervals import Interval
from ..guides.proposal import NoiseScale, Proposal
from ..runtime.parallel import chunks, total
from ..runtime.random import Stream
from ..stepping.conditioning import Conditioning, LocalConditioning, LocalGains
from ..stepping.start import Start
from ..stepping.step import Step
from ..stepping.time_loop import Steps
from .sparse_guide import LocalGuide

_RUNAWAY = 1e3  # times the lower quartile of the paths' sums of absolute terms
_NUMBERS_AT_ONCE = 2**17


@dataclass(frozen=True)
class LocalPaths:
    """The log of the prior's density over the proposal's is the sum of `by_dof`, and `shared`."""

    states: np.ndarray  # (time, row, particle), at the extra times and then at the end
    predicted: np.ndarray  # (sensor, particle)
    by_dof: np.ndarray  # (row, particle)
    shared: np.ndarray  # what has no place: constants, the density of X₀, and −∞ after a blow-up

    def without_runaways(self, comm: MPI.Comm, members: MPI.Comm) -> "LocalPaths":
        """Paths that have begun to blow up count as having done so.

        Their terms are huge and of either sign, as is the rounding error in `shared`. So they would take all
        the weight of some patches.
        """
        parts = np.array_split(self.by_dof, self.by_dof.size // _NUMBERS_AT_ONCE + 1)
        sizes = total(comm, np.sum([abs(part).sum(axis=0) for part in parts], axis=0))
        everyone = np.concatenate(members.allgather(sizes[np.isfinite(self.shared)]))
        if not len(everyone):
            return self
        kept = sizes <= _RUNAWAY * (1 + np.quantile(everyone, 0.25))
        if kept.all():
            return self
        return LocalPaths(
            self.states * kept,
            self.predicted * kept,
            self.by_dof * kept,
            np.where(kept, self.shared, -np.inf),
        )


class _SparseProposal(Proposal):
    """A proposal whose steps are made already."""

    def __init__(
        self, local: LocalGuide, start: Start | None, interval: Interval, guide: Guide, steps: list[Step]
    ):
        self._x0_steps = steps[: len(steps) - interval.steps]
        self._interval_steps = steps[len(steps) - interval.steps :]
        super().__init__(local.stepper, start, [interval], guide)

    def _pull_back(self, interval: Interval, following: Factors) -> tuple[list[Step], Factors]:
        return self._interval_steps, following

    def _set_start(self, start: Start | None) -> None:
        self.start = start
        self._x0_step = Steps(self._x0_steps) if self._x0_steps else None


class LocalProposal:
    """Towards the Gaussian observation at the interval's end. The guide is taken as it is.

    A guide with an auxiliary drift takes its sparse form. Any other makes its own, dense factors. `reference`
    and `exact` are as for `LocalGuide.steps`.
    """

    def __init__(
        self,
        local: LocalGuide,
        start: Start | None,
        interval: Interval,
        guide: Guide,
        reference: np.ndarray,
        exact: bool,
    ) -> None:
        assert interval.datum is not None and interval.datum.has_gaussian_noise
        self.datum = interval.datum
        drift = guide.auxiliary_drift(local.stepper)
        if drift is None and guide.steers and self.datum.is_averaged:
            drift = AuxiliaryDrift(local.stepper, amplitudes=guide.pilot_fit.amplitudes)
        if drift is not None and interval.sensors:
            steps = local.steps(interval, self.datum, start, drift, reference, exact)
        else:
            dense = Proposal(local.stepper, start, [interval], guide)
            steps = [_with_local_terms(step) for step in dense.guided_steps(0)]
        self.proposal = _SparseProposal(local, start, interval.free(), guide, steps)

    def draw(
        self, states: np.ndarray, stream: Stream, labels: np.ndarray, scale: NoiseScale = 1.0
    ) -> LocalPaths:
        """Draw paths from a block of states, with the noise that the stream holds for these labels.

        With the noise times `scale`, each shift of it is so many times smaller against its spread. So the
        terms of the log weight are divided by the square.
        """
        stepper = self.proposal.stepper
        comm = stepper.space.comm
        (interval,) = self.proposal.intervals
        recorded = np.empty((len(interval.extra_steps) + 1, self.proposal.rows, len(labels)))
        by_dof = np.empty((stepper.space.size, len(labels)))
        log_weights = np.empty(len(labels))
        bytes_each = 4 * interval.steps * stepper.source.size + 8 * len(states) * (3 + 2 * len(recorded))
        for rows in chunks(len(labels), bytes_each, comm):
            terms = np.zeros((len(by_dof), len(labels[rows])))
            paths = self.proposal.draw(0, states[:, rows], stream, labels[rows], "extra", terms, scale)
            recorded[:-1, :, rows] = paths.recorded
            recorded[-1, :, rows] = paths.ends[0]
            log_weights[rows] = paths.log_weights[0]
            terms[:, ~np.isfinite(paths.log_weights[0])] = 0
            by_dof[:, rows] = terms
        predicted = total(comm, self.datum.rows @ recorded[-1])
        shared = log_weights - total(comm, by_dof.sum(axis=0))
        by_dof /= np.square(scale).reshape(-1, 1)
        return LocalPaths(recorded, predicted, by_dof, shared)


def _with_local_terms(step: Step) -> Step:
    dense = step.conditioning
    if not isinstance(dense, Conditioning):
        return step
    basis, residual_gain, noise_gain = map(
        sp.csr_array, (dense.basis.T, -dense.gains[0].T, -dense.gains[1].T)
    )
    gains = LocalGains(basis, residual_gain, noise_gain, step.transition.space.comm)
    return replace(step, conditioning=LocalConditioning(gains, 0, dense.target[0], dense.constant))
