"""Where a forecast starts: a result's last law, as particles on the model's mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..fem.space import Space
from ..filters.online import ParticleFilter
from ..runs import weights
from ..runs.problem import Setup
from ..runs.ranks import Ranks
from ..runs.results import Estimates
from ..runs.same_mesh import CoefficientMap
from ..runs.samples import FieldDraws, LastState, Normal, Sample, in_label_order
from ..runtime.team import Team

_FROM_A_NORMAL = 400  # particles, by default


@dataclass(frozen=True)
class ForecastOrigin:
    """What a forecast needs of a result."""

    time: float
    last: LastState
    ranks: Ranks
    settings: dict[str, Any]
    diagnosis: str | None

    @classmethod
    def of(cls, result: Any) -> "ForecastOrigin":
        if isinstance(result, ParticleFilter):
            driver = result._driver
            return cls(
                driver.time, driver.last_state(), driver.setup.ranks, result.settings, driver.diagnosis
            )
        if not isinstance(result, Estimates) or not hasattr(result, "settings"):
            raise TypeError(
                "result must be the result of a filter, a smoother, a sampler or a forecast, or an "
                f"fg.ParticleFilter, not {type(result).__name__}"
            )
        if result._last is None:
            raise ValueError(
                f"this result ({result.settings['method']}) was stored by an earlier release, without the "
                "joint law at its last time that a forecast starts from. Run it again"
            )
        diagnosis = getattr(result, "diagnosis", None)
        return cls(result.times[-1].item(), result._last, result._ranks, result.settings, diagnosis)

    def normal(self, space: Space) -> Normal:
        assert self.last.normal is not None
        mean, root = self.last.normal
        carried = CoefficientMap(self.ranks.space, space, "the model")(np.vstack([mean, root.T]))
        return Normal(carried[0], carried[1:].T)

    def usual_count(self) -> int:
        """Return the number of particles that a forecast has by default."""
        if self.last.normal is not None:
            return _FROM_A_NORMAL
        return self.ranks.members.allreduce(len(self.last.sample.labels))

    def particles(self, setup: Setup, count: int) -> LastState:
        """Return so many particles. They are numbered from 0, shared evenly, and free to be changed."""
        members = setup.ranks.members
        if self.last.normal is not None:
            return LastState(_drawn(setup, self.normal(setup.space), count))
        self._check_parameters(setup)
        last = self.last
        rows, labels, shares = self._chosen(setup, count)
        team = Team(members)

        def dealt(values: np.ndarray) -> np.ndarray:
            return team.dealt(labels, np.ascontiguousarray(values[rows]))[1]

        fields = {}
        for name, (V, values) in last.fields.items():
            W = setup.stepper.model.parameters[name].function_space()
            fields[name] = FieldDraws(
                W, CoefficientMap(Space(V), Space(W), f"the parameter {name!r}")(dealt(values))
            )
        states = CoefficientMap(self.ranks.space, setup.space, "the model")(dealt(last.sample.states))
        own = team.dealt(labels, np.zeros((len(labels), 1)))[0]
        scalars = {name: dealt(values[:, None])[:, 0] for name, values in last.scalars.items()}
        return LastState(Sample(states, shares[own], own), scalars, fields)

    def _chosen(self, setup: Setup, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of this member's draws that go on, their new labels, and the weights of all."""
        sample = self.last.sample
        holders = self.ranks.members
        old_labels = in_label_order(sample.labels, sample.labels, holders)
        shares = in_label_order(sample.labels, sample.shares(holders), holders)
        ancestors = np.arange(len(shares))
        if count != len(shares):
            ancestors = weights.systematic(shares, setup.stream.child("resample").generator(), count)
            shares = np.full(count, 1 / count)
        row_of = np.full(len(old_labels), -1)
        row_of[np.searchsorted(old_labels, sample.labels)] = np.arange(len(sample.labels))
        labels = np.flatnonzero(row_of[ancestors] >= 0)
        members = setup.ranks.members
        if holders.size == 1:  # every member has the whole result
            labels = labels[members.rank :: members.size]
        elif MPI.Comm.Compare(holders, members) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("the result's draws are shared over another ensemble: leave out ensemble=")
        return row_of[ancestors[labels]], labels, shares

    def _check_parameters(self, setup: Setup) -> None:
        model = setup.stepper.model
        for names, known, kind in [
            (list(self.last.scalars), model._scalars, "Constant"),
            (list(self.last.fields), model._fields, "Function"),
        ]:
            for name in names:
                if name not in known:
                    raise ValueError(
                        f"the result has draws of {name!r}, but the model has no {kind} of that name among "
                        "its parameters"
                    )


def _drawn(setup: Setup, law: Normal, count: int) -> Sample:
    labels = np.arange(count)[Team(setup.ranks.members).share(count)]
    states = np.tile(law.mean, (len(labels), 1))
    if states.size and law.root.size:
        normals = setup.stream.child("origin").normals(labels, range(1), law.root.shape[1])
        states += normals[:, 0] @ law.root.T
    return Sample(states, np.full(len(labels), 1 / count), labels)
