"""The parameters that each particle of an ensemble filter carries.

A scalar is held as its normal score under its prior. So its prior is exactly Gaussian where it is updated,
and it never leaves the prior's support. Every ensemble member holds the parameters of all the particles.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..data.datum import Datum
from ..equation.initial import Gaussian, constants_of
from ..fem.places import DofPositions
from ..fem.space import Space
from ..guides.intervals import Interval
from ..runs.continuation import EarlierDraws
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.row_shares import row_groups
from ..runs.same_mesh import CoefficientMap
from ..runs.samples import FieldDraws, LastState, in_label_order
from ..runtime import checks
from ..runtime.parallel import together, total
from ..runtime.random import Stream
from ..runtime.state import Stateful
from ..stepping.own_parameters import OwnParameters
from ..stepping.start import Start
from .fields import UnknownField, UnknownFields
from .kinds import Bias, Drifting
from .priors import Priors
from .regression import Features, Regression

_FURTHEST = 7.0  # of the normal scores that a double can turn into a probability
_ELSEWHERE = "Estimate it with fg.fit or fg.smooth"


class Tapers(Protocol):
    """What the localisation of the state says about the sensors of one observation."""

    @property
    def between_sensors(self) -> np.ndarray: ...

    def at(self, points: np.ndarray) -> np.ndarray:
        """The tapers (point, sensor)."""


def _law(prior: Any) -> Any:
    return _law(prior.prior) if isinstance(prior, (Bias, Drifting)) else prior


def _quantiles(law: Any, scores: np.ndarray) -> np.ndarray:
    return (getattr(law, "ppf", None) or law.icdf)(special.ndtr(np.clip(scores, -_FURTHEST, _FURTHEST)))


class Learner(Stateful):
    """It draws the parameters, gives them to the set-up's stepper, and updates them. Its methods are
    collective."""

    stored = {"scores": "_scores", "field.*": "_coefficients"}

    def __init__(self, setup: Setup, particles: Particles, priors: Mapping[str, Any]) -> None:
        checks.instance("priors", priors, Mapping, "a dictionary with a prior for each parameter's name")
        self._setup = setup
        self._particles = particles
        model = setup.stepper.model
        self._biases = {name: prior for name, prior in priors.items() if isinstance(prior, Bias)}
        for name in self._biases.keys() & model.parameters.keys():
            raise ValueError(f"{name!r} is a parameter of the model, so a Bias needs another name")
        laws = {name: _law(prior) for name, prior in priors.items()}
        checked = Priors(laws, model.parameters, others=list(self._biases))
        self._laws = checked.laws
        self._fields = {field.name: field for field in UnknownFields(checked.fields, model)}
        self._places = {name: DofPositions(field.space) for name, field in self._fields.items()}
        self._in_model = {name: model.parameters[name] for name in priors if name not in self._biases}
        inner = {name: prior.prior if name in self._biases else prior for name, prior in priors.items()}
        self._times = {name: prior.time for name, prior in inner.items() if isinstance(prior, Drifting)}
        self._has_place = np.array(
            [name in self._biases and len(self._biases[name].sensors) == 1 for name in self._laws], dtype=bool
        )
        self._check(checked)
        setup.record(learnt={name: self._description(name) for name in priors})

        stream = setup.stream.child("parameters")
        strata = special.ndtri((np.arange(particles.size) + 0.5) / particles.size)
        scores = [stream.child(name).generator().permutation(strata) for name in self._laws]
        self._scores = np.reshape(scores, (len(scores), particles.size))
        self._coefficients = {
            name: field.law({}).mean[:, None] + self._deviations(field, stream)
            for name, field in self._fields.items()
        }
        self._own: OwnParameters | None = None
        if setup.origin is not None and setup.origin.last.normal is None:
            self.start_from(setup.origin.last, setup.origin.ranks.members, setup.first_ancestors())
        self.rebuild()

    def _check(self, priors: Priors) -> None:
        setup = self._setup
        assembler, x0 = setup.stepper.assembler, setup.start.x0
        in_x0_noise = x0.covariance.depends_on if isinstance(x0, Gaussian) else set()
        in_priors = {constant for field in self._fields.values() for constant in field.scalars.values()}
        in_steps = assembler.in_linear_part | assembler.in_F | assembler.in_G | setup.start.depends_on
        places = {"Q": assembler.in_Q, "the covariance of x0": in_x0_noise, "a field's prior": in_priors}
        for name, parameter in self._in_model.items():
            for place, parameters in places.items():
                if parameter in parameters:
                    raise ValueError(f"a filter cannot learn {name!r}, which stands in {place}. {_ELSEWHERE}")
            if parameter not in in_steps:
                raise ValueError(
                    f"a filter cannot learn {name!r}, which stands in none of A, M, F, G, bcs and x0. If it "
                    f"belongs to the sensors' noise: {_ELSEWHERE.lower()}. For an offset, see fg.Bias"
                )
        for name, is_vague in zip(priors.names, priors.spans_decades.tolist(), strict=True):
            if is_vague:
                raise ValueError(
                    f"the prior of {name!r} spans many orders of magnitude, and a filter runs the model at "
                    f"draws from it. Give a narrower one. Or: {_ELSEWHERE.lower()}"
                )
        least = 2 * (np.sum(~self._has_place) + 2)
        if self._particles.size < least:
            raise ValueError(f"to learn these parameters, the filter needs at least {least} particles")

    def check_data(self, intervals: Sequence[Interval]) -> None:
        """Refuse a parameter that stands in the noise of these observations too, and warn of an idle bias."""
        data = [interval.datum for interval in intervals if interval.datum is not None]
        for datum in data:
            in_noise = set(getattr(datum.dependence and datum.dependence.read, "constants", ()))
            for name in (name for name, parameter in self._in_model.items() if parameter in in_noise):
                raise ValueError(
                    f"a filter cannot learn {name!r}, which stands in the sensors' noise. {_ELSEWHERE}"
                )
        for name, bias in self._biases.items():
            if len(data) > 1 and not any(bias._among(datum).any() for datum in data):
                self._setup.ranks.warn(
                    f"the bias {name!r} is of the sensors {bias.sensors}, which have no value in these data. "
                    "Check their names"
                )

    def _description(self, name: str) -> dict[str, Any]:
        """What a result records of a prior, and a checkpoint compares."""
        if name in self._fields:
            law = self._fields[name].fingerprint()
        else:
            law = [f"{value:.8g}" for value in _quantiles(self._laws[name], np.arange(-2.0, 3.0))]
        sensors = self._biases[name].sensors if name in self._biases else None
        return {"law": law, "drifts_over": self._times.get(name), "bias_of": sensors}

    def _deviations(self, field: UnknownField, stream: Stream) -> np.ndarray:
        """Draws (row, particle) from a field's prior, less their mean."""
        sources = field.source.draw(stream.child(field.name), np.arange(self._particles.size), range(1))
        draws = field.law({}).root @ np.ascontiguousarray(sources[:, 0].T, dtype=float)
        return draws - draws.mean(axis=1, keepdims=True)

    def start_from(self, last: LastState, holders: Any, ancestors: np.ndarray) -> None:
        """Each particle takes the parameters of its ancestor among a result's draws, which the ensemble
        members `holders` share. A parameter that the result lacks keeps the draws from its prior."""

        def inherited(values: np.ndarray) -> np.ndarray:
            return in_label_order(last.sample.labels, values, holders)[ancestors]

        for scores, (name, law) in zip(self._scores, self._laws.items(), strict=True):
            if name in last.scalars:
                scores[:] = special.ndtri(law.cdf(inherited(last.scalars[name])))
                if not np.isfinite(scores).any():
                    raise ValueError(f"the draws of {name!r} in x0 lie outside the support of its prior")
                np.clip(scores, -_FURTHEST, _FURTHEST, out=scores)
        for name, field in self._fields.items():
            if name in last.fields:
                V, values = last.fields[name]
                carry = CoefficientMap(Space(V), field.space, f"the parameter {name!r}")
                self._coefficients[name] = np.ascontiguousarray(carry(inherited(values)).T)

    @property
    def _scalars(self) -> dict[str, np.ndarray]:
        pairs = zip(self._laws.items(), self._scores, strict=True)
        return {name: _quantiles(law, scores) for (name, law), scores in pairs}

    def _publish(self) -> None:
        """Let the steps have the present values."""
        self._values = self._scalars | self._coefficients
        if self._own is not None:
            self._own.values = {name: self._values[name] for name in self._in_model}

    def rebuild(self) -> None:
        """Make the particles' steps from the set-up's stepper as it is."""
        self._publish()
        if self._in_model:
            values = {name: self._values[name] for name in self._in_model}
            spaces = {name: field.space for name, field in self._fields.items()}
            stepper = self._setup.stepper
            self._own = stepper.own = OwnParameters(stepper, values, spaces, self._particles.labels)

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        super().restore(arrays)
        self._publish()

    def base_states(self, shared: np.ndarray) -> np.ndarray:
        """This member's states (row, particle) before any noise, given those under the user's own values."""
        if self._own is None or not self._setup.start.depends_on & set(self._in_model.values()):
            return shared
        setup = self._setup
        earlier = setup.start.x0
        if constants_of(earlier).isdisjoint(self._in_model.values()):
            quick = self._own.with_boundary_values(setup.t0, shared)
            if quick is not None:
                return quick
        states = []
        with together(setup.ranks.members):
            for label in self._particles.labels.tolist():
                with self._own.assigned(label):
                    start = Start(earlier, self._own.stepper())
                    if isinstance(earlier, EarlierDraws):
                        states.append(start.conformed(earlier.states[setup.first_ancestors()[[label]]].T))
                    else:
                        states.append(start.base_states(setup.stream.child("anchor"), np.array([label])).T)
        return np.column_stack(states)

    @contextmanager
    def at_the_mean(self) -> Iterator[None]:
        """Within the block the set-up's stepper is that of the mean parameters, for guides to follow."""
        if self._own is None:
            yield
            return
        stepper = self._setup.stepper
        before = dict(vars(stepper))
        with self._own.assigned(None):
            vars(stepper).update(vars(self._own.stepper()), own=self._own)
            try:
                yield
            finally:
                vars(stepper).update(before)

    def drift(self, number: int, interval: Interval) -> None:
        """Let the parameters that drift take their values for this interval."""
        stream = self._setup.stream.child(number, "drift")
        for name, time in self._times.items():
            kept = np.exp((interval.times[0] - interval.end) / time)
            if name in self._fields:
                values, mean = self._coefficients[name], self._fields[name].law({}).mean[:, None]
                fresh = self._deviations(self._fields[name], stream)
            else:
                values, mean = self._scores[list(self._laws).index(name)], np.zeros(1)
                fresh = stream.child(name).generator().standard_normal(len(values))
                fresh -= fresh.mean()
            values[...] = mean + kept * (values - mean) + np.sqrt(1 - kept**2) * fresh
        if self._times:
            self._publish()

    def with_biases(self, interval: Interval) -> Interval:
        """The interval, with an observation that knows the particles' present biases."""
        datum = interval.datum
        if not self._biases or datum is None or not interval.sensors:
            return interval
        biases = sum(np.outer(bias._among(datum), self._values[name]) for name, bias in self._biases.items())
        return replace(interval, datum=replace(datum, biases=np.asarray(biases)))

    @property
    def bears_resampling(self) -> bool:
        """Whether patches may resample the states at no great cost. That parts them from their parameters,
        whose errors the states have absorbed if those are fields or biases."""
        return not self._fields and not self._biases

    def given_the_scalars(self, states: np.ndarray) -> np.ndarray:
        """This member's states (row, particle), less their regression on the scalars that have no place."""
        particles = self._particles
        alive = np.isfinite(particles.log_weights)
        scores = self._scores[~self._has_place]
        deviations = (scores - scores[:, alive].mean(axis=1, keepdims=True)) * alive
        own = np.linalg.qr(deviations.T)[0][particles.labels]
        return states - total(particles.members, states @ own) @ own.T

    def resample(self, ancestors: np.ndarray) -> None:
        """Each particle takes the parameters of its ancestor."""
        self._scores = self._scores[:, ancestors]
        self._coefficients = {name: values[:, ancestors] for name, values in self._coefficients.items()}
        self._publish()

    def replace_the_dead(self) -> None:
        """Particles without weight take copies from the others, so that all the draws weigh the same."""
        alive = np.isfinite(self._particles.log_weights)
        ancestors = np.arange(len(alive))
        ancestors[~alive] = np.resize(ancestors[alive], np.sum(~alive))
        if not alive.all():
            self.resample(ancestors)

    def update(
        self,
        number: int,
        datum: Datum,
        predicted: np.ndarray,
        tapers: Tapers | None,
        *,
        errors: np.ndarray | None = None,
        has_two_modes: bool = False,
    ) -> None:
        """Take in an observation, from all the particles' unguided predictions (sensor, particle).

        `errors` are the draws of the sensors' noise, if the update of the states is perturbed by them.
        """
        alive = np.isfinite(self._particles.log_weights)
        scores = self._scores[:, alive]
        if alive.sum() < np.sum(~self._has_place) + 3:
            return
        in_G = self._setup.stepper.assembler.in_G & set(self._in_model.values())
        generator = self._setup.stream.child(number, "parameters").generator()
        errors = None if errors is None else errors[:, alive]
        features = Features.of(datum, predicted[:, alive], errors, has_two_modes or bool(in_G), generator)
        sensors = len(predicted)
        between = np.ones((sensors, sensors)) if tapers is None else tapers.between_sensors
        regression = Regression(features, scores[~self._has_place], between)

        for row, name in enumerate(self._laws):
            own = None
            if self._has_place[row]:
                own = between[self._biases[name]._among(datum)].max(axis=0, initial=float(tapers is None))
            self._scores[row, alive] += regression.change(scores[[row]], own)[0]
        living = slice(None) if alive.all() else alive
        for name, values in self._coefficients.items():
            for rows in row_groups(len(values), sensors + len(alive)):
                own = np.ones(sensors) if tapers is None else tapers.at(self._places[name].dofs[rows])
                values[rows, living] += regression.change(values[rows, living], own)
        self._publish()
        self.replace_the_dead()

    def draws(self) -> dict[str, np.ndarray]:
        """Of each scalar, and of each field's summaries under names such as "source.average"."""
        draws = {name: self._values[name] for name in self._laws}
        for name, field in self._fields.items():
            summaries = zip(field.summaries.names, field.summaries.of_block(self._values[name]), strict=True)
            draws |= {f"{name}.{summary}": values for summary, values in summaries}
        return draws

    def added_to(self, last: LastState) -> LastState:
        """A last state of this member's particles, with their parameters."""
        labels = last.sample.labels
        fields = {
            name: FieldDraws(field.space.V, self._values[name].T[labels])
            for name, field in self._fields.items()
        }
        return replace(last, scalars={name: self._values[name][labels] for name in self._laws}, fields=fields)
