"""The particles that a forecast starts from: a result's last law, on the model's mesh."""

import numpy as np
from mpi4py import MPI

from ..fem.space import Space
from ..runs import weights
from ..runs.origin import Origin
from ..runs.problem import Setup
from ..runs.same_mesh import CoefficientMap
from ..runs.samples import FieldDraws, LastState, Normal, Sample, in_label_order
from ..runtime.team import Team

_FROM_A_NORMAL = 400  # particles, by default


def usual_count(origin: Origin) -> int:
    """Return the number of particles that a forecast has by default."""
    if origin.last.normal is not None:
        return _FROM_A_NORMAL
    return origin.ranks.members.allreduce(len(origin.last.sample.labels))


def particles_of(origin: Origin, setup: Setup, count: int) -> LastState:
    """Return so many particles. They are numbered from 0, shared evenly, and free to be changed."""
    members = setup.ranks.members
    if origin.last.normal is not None:
        return LastState(_drawn(setup, origin.normal(setup.space), count))
    _check_parameters(origin, setup)
    last = origin.last
    rows, labels, shares = _chosen(origin, setup, count)
    team = Team(members)

    def dealt(values: np.ndarray) -> np.ndarray:
        return team.dealt(labels, np.ascontiguousarray(values[rows]))[1]

    fields = {}
    for name, (V, values) in last.fields.items():
        W = setup.stepper.model.parameters[name].function_space()
        fields[name] = FieldDraws(
            W, CoefficientMap(Space(V), Space(W), f"the parameter {name!r}")(dealt(values))
        )
    states = CoefficientMap(origin.ranks.space, setup.space, "the model")(dealt(last.sample.states))
    own = team.dealt(labels, np.zeros((len(labels), 1)))[0]
    scalars = {name: dealt(values[:, None])[:, 0] for name, values in last.scalars.items()}
    return LastState(Sample(states, shares[own], own), scalars, fields)


def _chosen(origin: Origin, setup: Setup, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of this member's draws that go on, their new labels, and the weights of all."""
    sample = origin.last.sample
    holders = origin.ranks.members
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


def _check_parameters(origin: Origin, setup: Setup) -> None:
    model = setup.stepper.model
    for names, known, kind in [
        (list(origin.last.scalars), model._scalars, "Constant"),
        (list(origin.last.fields), model._fields, "Function"),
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
