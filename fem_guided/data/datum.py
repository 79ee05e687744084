"""What was seen at one time, with the missing sensors left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..equation.sensors import Sensors
from ..linalg.linear import on_fields
from ..runtime.parallel import total
from .likelihoods import NO_STAND_IN, FullLikelihood
from .likelihoods.gaussian import GaussianNoise, JointDensity
from .stations import Station, stations_of


@dataclass(frozen=True, eq=False)
class NoiseSnapshot:
    """The fields of a `Datum` that may depend on Constants, at one value of those."""

    target: np.ndarray
    covariance: np.ndarray
    non_gaussian: FullLikelihood | None  # the likelihood, unless `covariance` says all

    @property
    def variances(self) -> np.ndarray:
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a `Datum` depends on Constants. `read` gives the same object until they change."""

    read: Callable[[], NoiseSnapshot]
    first: NoiseSnapshot  # as the run began
    own: NoiseSnapshot


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a `Datum` was made from: all the sensors of its time, and a way to make it from other values."""

    sensors: Sensors
    datum_from: Callable[[np.ndarray], "Datum"]


@dataclass(frozen=True)
class Extension:
    """Where an extended state holds what a time's sensors read. Its field 0 is the state itself."""

    field_of: dict[float, int]  # by the length of a sensor's window, which is 0 for an instant
    count: int  # of the fields


@dataclass(frozen=True, eq=False)
class Datum:
    """`values` are what the `sensors` that are not missing saw at `time`.

    `target` and `covariance` (a matrix, or its diagonal) describe a Gaussian observation of `rows @ x`.
    If the datum `has_gaussian_noise`, that is its `likelihood`. Otherwise it is a stand-in for it.
    A datum never changes: `now` gives another at the present values of any Constants in its noise.
    In a run whose sensors average over time, `x` is extended by those averages.
    """

    time: float
    sensors: np.ndarray
    rows: sp.csr_array
    values: np.ndarray
    target: np.ndarray
    covariance: np.ndarray
    non_gaussian: FullLikelihood | None  # the likelihood, unless `covariance` says all
    dependence: Dependence | None = None
    width: int = 0  # the number of sensors, the missing ones included
    is_gaussian: np.ndarray | None = None  # by value: whether its stand-in is exact. None if none is
    provenance: Provenance | None = None
    extension: Extension | None = None
    biases: np.ndarray | None = None  # (sensor, particle), in a filter that learns them

    def biased(self, seen: np.ndarray, labels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """From `L x` of the particles with these labels, what the sensors read of them before any noise."""
        return seen if self.biases is None else seen + self.biases[:, labels]

    def without(self, sensors: Sequence[int]) -> "Datum":
        """The same observation, as if the sensors with these numbers had been missing."""
        assert self.provenance is not None
        row = np.full(self.width, np.nan)
        row[self.sensors] = self.values
        row[list(sensors)] = np.nan
        datum = self.provenance.datum_from(row).extended(self.extension)
        if self.biases is None:
            return datum
        return replace(datum, biases=self.biases[np.isin(self.sensors, datum.sensors)])

    @property
    def all_windows(self) -> np.ndarray:
        """The time that each sensor averages over, the missing ones included. It is empty if none does."""
        windows = None if self.provenance is None else self.provenance.sensors._windows
        return np.zeros(0) if windows is None else windows

    @cached_property
    def windows(self) -> np.ndarray:
        """The time that each value is averaged over, which is 0 for an instant."""
        return self.all_windows[self.sensors] if len(self.all_windows) else np.zeros(len(self.sensors))

    @property
    def is_averaged(self) -> bool:
        return len(self.all_windows) > 0 and bool(self.windows.any())

    @cached_property
    def fields(self) -> np.ndarray:
        """The field of an extended state that each value is read from."""
        assert self.extension is not None
        for window in set(self.windows.tolist()) - set(self.extension.field_of):
            raise ValueError(
                f"the reading at time {self.time:g} is an average from time {self.time - window:g}, which is "
                "before the path starts. Start it earlier, or leave that reading out. A run that goes on, "
                "from a result or by update, starts at its last observation. So give readings whose windows "
                "overlap in one call, such as an online filter's run"
            )
        return np.array([self.extension.field_of[window] for window in self.windows.tolist()], dtype=int)

    def extended(self, extension: Extension | None) -> "Datum":
        """The same observation, with `rows` that act on such extended states."""
        if extension is None:
            return self
        planned = replace(self, extension=extension)
        return replace(planned, rows=on_fields(self.footprint, planned.fields, extension.count))

    @cached_property
    def footprint(self) -> sp.csr_array:
        """The sensors' rows for one state, whatever time they average over."""
        if self.extension is None:
            return self.rows
        rows = self.rows
        size = rows.shape[1] // self.extension.count
        return sp.csr_array((rows.data, rows.indices % max(size, 1), rows.indptr), (rows.shape[0], size))

    @property
    def stations(self) -> list[Station]:
        """The station of each value."""
        assert self.provenance is not None
        stations = stations_of(self.provenance.sensors)
        return [stations[j] for j in self.sensors.tolist()]

    @property
    def sensor_labels(self) -> list[str]:
        """What each value's sensor is known by from one time to the next, when its number may change."""
        assert self.provenance is not None
        names = self.provenance.sensors.names
        return [str(label) for label in (self.stations if names is None else np.take(names, self.sensors))]

    def now(self) -> "Datum":
        """The datum at the present values of its Constants, which is itself if none has changed."""
        dependence = self.dependence
        if dependence is None or (noise := dependence.read()) is dependence.own:
            return self
        dependence = Dependence(dependence.read, dependence.first, noise)
        return replace(
            self,
            target=noise.target,
            covariance=noise.covariance,
            non_gaussian=noise.non_gaussian,
            dependence=dependence,
        )

    def as_gaussian(self) -> "Datum":
        """The stand-in, taken for the true observation."""
        return replace(self, values=self.target, non_gaussian=None)

    def change_of_stand_in(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """How far the target has shifted since the run began, and by what factor the variances have grown."""
        dependence = self.dependence
        if dependence is None:
            return 0.0, 1.0
        return (
            dependence.own.target - dependence.first.target,
            dependence.own.variances / dependence.first.variances,
        )

    @property
    def has_gaussian_noise(self) -> bool:
        return self.non_gaussian is None

    @property
    def needs_stand_in(self) -> bool:
        return not self.has_gaussian_noise and len(self.values) > 0

    @cached_property
    def gaussian(self) -> GaussianNoise:
        """The noise that `covariance` describes."""
        return GaussianNoise(self.covariance, draws_by_sensor=True)

    @cached_property
    def likelihood(self) -> FullLikelihood:
        """The true likelihood. A user's own is never asked about an observation without values."""
        return cast(FullLikelihood, self.non_gaussian) if self.needs_stand_in else self.gaussian

    @property
    def variances(self) -> np.ndarray:
        return self.gaussian.variances

    @property
    def has_no_stand_in(self) -> np.ndarray:
        """By value: whether it has a stand-in only once one is fitted against a prediction."""
        return self.needs_stand_in & (self.variances == NO_STAND_IN)

    def require_stand_in(self, method: str) -> None:
        """For a method that takes the likelihood's own stand-in for the truth."""
        if self.has_no_stand_in.any():
            sensor = self.sensors[self.has_no_stand_in][0]
            raise ValueError(
                f"the {method} cannot take censored values or Transformed sensors, such as sensor "
                f"{sensor} at time {self.time:g}: use particle_filter or smooth"
            )

    @property
    def whitener(self) -> sp.csr_array:
        """`Σ^(−1/2)`, which is lower triangular."""
        return self.gaussian.density.whitener

    @property
    def log_normaliser(self) -> float:
        return self.gaussian.density.log_normaliser

    @property
    def is_smooth(self) -> bool:
        """Whether the package wrote its density, so that Hamiltonian moves are sure to suit it."""
        return self.likelihood._is_smooth

    def dense_covariance(self) -> np.ndarray:
        return np.diag(self.covariance) if self.covariance.ndim == 1 else self.covariance

    def offers(self, method: str) -> bool:
        """Whether it has `replicates`, for "sample", or a `cdf`. A user's likelihood need not."""
        return self.likelihood._offers(method, self.sensors)

    def resolution(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Each sensor's noise as a variance of `L x`, where that has this mean and standard deviation."""
        if not self.has_no_stand_in.any():
            return self.variances
        own = self.likelihood._resolution(self.values, mean, deviation, self.sensors)
        return np.where(self.has_no_stand_in, own, self.variances)

    def is_defined(self, predicted: np.ndarray) -> np.ndarray:
        """For each entry of `predicted` (sensor, particle): whether the sensor has a reading there."""
        return self.likelihood._is_defined(predicted.T, self.sensors).T

    def joint_sensors(self) -> list[np.ndarray]:
        """For each value that several sensors give together, their positions."""
        firsts = self.likelihood._first_columns(self.width)[self.sensors]
        different, counts = np.unique(firsts, return_counts=True)
        return [np.flatnonzero(firsts == first) for first in different[counts > 1]]

    def log_marginals(self, predicted: np.ndarray) -> np.ndarray:
        """The log density of each value alone. The shapes are as for `cdf`."""
        return self.likelihood._log_marginals(self.values, predicted.T, self.sensors).T

    def cdf(self, predicted: np.ndarray) -> np.ndarray:
        """Each sensor's `P(Y ≤ y | L x)`. Like `predicted`, it has the shape (sensor, particle)."""
        return np.asarray(self.likelihood.cdf(self.values, predicted.T, self.sensors), dtype=float).T

    def cdf_below(self, predicted: np.ndarray) -> np.ndarray:
        """The same for `P(Y < y | L x)`, which is less for counts and censored values."""
        return np.asarray(self.likelihood.cdf_below(self.values, predicted.T, self.sensors), dtype=float).T

    def replicates(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        """What the sensors might have seen: a draw for each column of `predicted` (sensor, particle)."""
        if not predicted.size:
            return np.zeros(predicted.shape)
        width = max(self.width, self.sensors[-1] + 1)
        return self.likelihood._replicates(generator, predicted.T, self.sensors, width).T

    def log_density_by_sensor(self, predicted: np.ndarray) -> np.ndarray:
        """The log likelihood of predictions (sensor, particle), as terms of that shape that sum to it.

        If a user's comes as one sum, a sensor's term is that sum with all the others held at the best
        particle's predictions, and they share the rest.
        """
        whole = self.log_density_terms(predicted)
        if whole.ndim == 2:
            return whole.T
        best = predicted[:, np.nan_to_num(whole, nan=-np.inf).argmax(), None]
        terms = np.empty(predicted.shape)
        for j in range(len(predicted)):
            terms[j] = self.true_log_density(
                np.where(np.arange(len(predicted))[:, None] == j, predicted, best)
            )
        with np.errstate(invalid="ignore"):
            rest = np.where(np.isfinite(terms).all(axis=0), whole - terms.sum(axis=0), 0)
        return terms + rest / len(predicted)

    def true_log_density(self, predicted: np.ndarray) -> np.ndarray:
        """The log likelihood of each column of `predicted` (sensor, particle)."""
        return self.likelihood._summed(self.values, predicted.T, self.sensors)

    def stand_in_log_density(self, predicted: np.ndarray) -> np.ndarray:
        """The same for the Gaussian observation of `target`."""
        return self.gaussian.density.log(predicted - self.target[:, None])

    def slopes(self, predicted: np.ndarray) -> np.ndarray:
        """The gradient of the log likelihood at one `L x`."""
        return self.likelihood._slopes(self.values, predicted, self.sensors, np.sqrt(self.variances))

    def log_density_terms(self, predicted: np.ndarray) -> np.ndarray:
        """The log likelihood as it comes, which is of shape (particle, sensor) or already summed."""
        return self.likelihood._terms(self.values, predicted.T, self.sensors)


class LogLikelihoods:
    """The log likelihoods of several observations at once."""

    def __init__(self, data: Sequence[Datum], comm: MPI.Comm) -> None:
        self.data = data
        self.comm = comm
        counts = [len(datum.values) for datum in data]
        self._ends = np.cumsum([0, *counts])
        self._rows = sp.block_diag([datum.rows for datum in data], format="csr")
        self._density = JointDensity([datum.gaussian for datum in data])
        self._target = np.concatenate([datum.target for datum in data])[:, None]
        self._not_gaussian = [i for i, datum in enumerate(data) if datum.needs_stand_in]

    @np.errstate(all="ignore")
    def __call__(self, states: np.ndarray) -> np.ndarray:
        """From states of shape (observation, row, particle) to an array (observation, particle)."""
        predicted = total(self.comm, self._rows @ states.reshape(-1, states.shape[2]))
        if len(self._not_gaussian) < len(self.data):
            logs = self._density.log_by_observation(predicted - self._target)
        else:
            logs = np.empty((len(self.data), states.shape[2]))
        for i in self._not_gaussian:
            logs[i] = self.data[i].true_log_density(predicted[self._ends[i] : self._ends[i + 1]])
        return logs
