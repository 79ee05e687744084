"""What was seen at one time, with the missing sensors left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from ..equation.sensors import Sensors
from ..runtime.parallel import total
from .likelihoods import NO_STAND_IN, Likelihood
from .stations import Station, stations_of


@dataclass(frozen=True, eq=False)
class Law:
    """What of a `Datum` may depend on Constants."""

    target: np.ndarray
    covariance: np.ndarray
    likelihood: Likelihood | None

    @property
    def variances(self) -> np.ndarray:
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()


@dataclass(frozen=True, eq=False)
class Origin:
    """Of a `Datum` that depends on Constants. `read` gives one object for as long as they stay."""

    read: Callable[[], Law]
    first: Law  # as the run began
    own: Law


@dataclass(frozen=True, eq=False)
class Source:
    """What a `Datum` was made from: all the sensors of its time, and a way to make it from other values."""

    sensors: Sensors
    datum_from: Callable[[np.ndarray], "Datum"]


@dataclass(frozen=True, eq=False)
class Datum:
    """`values` are what the `sensors` that are not missing saw at `time`.

    `target` and `covariance` (a matrix, or its diagonal) describe a Gaussian observation of `rows @ x`.
    It is the true likelihood unless `likelihood` is given, and then it is the stand-in.
    It is a snapshot: `now` gives it at the present values of any Constants in these.
    """

    time: float
    sensors: np.ndarray
    rows: sp.csr_array
    values: np.ndarray
    target: np.ndarray
    covariance: np.ndarray
    likelihood: Likelihood | None
    origin: Origin | None = None
    width: int = 0  # the number of sensors, the missing ones included
    is_gaussian: np.ndarray | None = None  # by value: whether its stand-in is exact. None if none is
    source: Source | None = None

    def without(self, sensors: Sequence[int]) -> "Datum":
        """The same observation, as if the sensors with these numbers had been missing."""
        assert self.source is not None
        row = np.full(self.width, np.nan)
        row[self.sensors] = self.values
        row[list(sensors)] = np.nan
        return self.source.datum_from(row)

    @property
    def stations(self) -> list[Station]:
        """The station of each value."""
        assert self.source is not None
        stations = stations_of(self.source.sensors)
        return [stations[j] for j in self.sensors.tolist()]

    @property
    def sensor_labels(self) -> list[str]:
        """What each value's sensor is known by from one time to the next, when its number may change."""
        assert self.source is not None
        names = self.source.sensors.names
        return [str(label) for label in (self.stations if names is None else np.take(names, self.sensors))]

    def now(self) -> "Datum":
        """Itself, if nothing has changed."""
        origin = self.origin
        if origin is None or (law := origin.read()) is origin.own:
            return self
        origin = Origin(origin.read, origin.first, law)
        return replace(
            self, target=law.target, covariance=law.covariance, likelihood=law.likelihood, origin=origin
        )

    def change_of_stand_in(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Since the run began: the shift of the target, and the factor of the variances."""
        origin = self.origin
        if origin is None:
            return 0.0, 1.0
        return origin.own.target - origin.first.target, origin.own.variances / origin.first.variances

    @property
    def needs_stand_in(self) -> bool:
        return self.likelihood is not None and len(self.values) > 0

    @property
    def variances(self) -> np.ndarray:
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()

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

    @cached_property
    def whitener(self) -> sp.csr_array:
        """`Σ^(−1/2)`, lower triangular."""
        if self.covariance.ndim == 1:
            count = len(self.covariance)
            return sp.csr_array(
                (self.covariance**-0.5, np.arange(count), np.arange(count + 1)), (count, count)
            )
        root = np.linalg.cholesky(self.covariance)
        return sp.csr_array(solve_triangular(root, np.eye(len(root)), lower=True))

    @cached_property
    def log_normaliser(self) -> float:
        return float(np.log(self.whitener.diagonal() / np.sqrt(2 * np.pi)).sum())

    def dense_covariance(self) -> np.ndarray:
        return np.diag(self.covariance) if self.covariance.ndim == 1 else self.covariance

    def offers(self, method: str) -> bool:
        """Whether it has `replicates`, for "sample", or a `cdf`. A user's likelihood need not."""
        return self.likelihood is None or self.likelihood._offers(method, self.sensors)

    def resolution(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Each sensor's noise as a variance of `L x`, where that has this mean and standard deviation."""
        if self.likelihood is None or not self.has_no_stand_in.any():
            return self.variances
        own = self.likelihood._resolution(self.values, mean, deviation, self.sensors)
        return np.where(self.has_no_stand_in, own, self.variances)

    def is_defined(self, predicted: np.ndarray) -> np.ndarray:
        """For each entry of `predicted` (sensor, particle): whether the sensor has a reading there."""
        assert self.likelihood is not None
        return self.likelihood._is_defined(predicted.T, self.sensors).T

    def joint_sensors(self) -> list[np.ndarray]:
        """For each value that several sensors give together, their positions."""
        if self.likelihood is None:
            return []
        firsts = self.likelihood._first_columns(self.width)[self.sensors]
        different, counts = np.unique(firsts, return_counts=True)
        return [np.flatnonzero(firsts == first) for first in different[counts > 1]]

    def log_marginals(self, predicted: np.ndarray) -> np.ndarray:
        """The log density of each value alone, for a likelihood that is not Gaussian. Shapes as for `cdf`."""
        assert self.likelihood is not None
        return self.likelihood._log_marginals(self.values, predicted.T, self.sensors).T

    def cdf(self, predicted: np.ndarray) -> np.ndarray:
        """Each sensor's `P(Y ≤ y | L x)`. Like `predicted`, it has the shape (sensor, particle)."""
        if self.likelihood is None:
            return ndtr((self.values[:, None] - predicted) / np.sqrt(self.variances)[:, None])
        return np.asarray(self.likelihood.cdf(self.values, predicted.T, self.sensors), dtype=float).T

    def cdf_below(self, predicted: np.ndarray) -> np.ndarray:
        """The same for `P(Y < y | L x)`, which is less for counts and censored values."""
        if self.likelihood is None:
            return self.cdf(predicted)
        return np.asarray(self.likelihood.cdf_below(self.values, predicted.T, self.sensors), dtype=float).T

    def replicates(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        """What the sensors might have seen: a draw for each column of `predicted` (sensor, particle)."""
        if not predicted.size:
            return np.zeros(predicted.shape)
        if self.likelihood is not None:
            width = max(self.width, self.sensors[-1] + 1)
            return self.likelihood._replicates(generator, predicted.T, self.sensors, width).T
        normals = generator.standard_normal(predicted.shape)
        if self.covariance.ndim == 1:
            return predicted + np.sqrt(self.covariance)[:, None] * normals
        return predicted + np.linalg.cholesky(self.covariance) @ normals

    def log_density_by_sensor(self, predicted: np.ndarray) -> np.ndarray:
        """The log likelihood of predictions (sensor, particle), as terms of that shape that sum to it.

        If a user's comes as one sum, a sensor's term is that sum with all the others held at the best
        particle's predictions, and they share the rest.
        """
        if self.likelihood is None:
            residuals = predicted - self.target[:, None]
            constants = np.log(self.whitener.diagonal() / np.sqrt(2 * np.pi))[:, None]
            return constants - residuals * (self.whitener.T @ (self.whitener @ residuals)) / 2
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
        """For a likelihood that is not Gaussian, and predictions of shape (sensor, particle)."""
        logs = self.log_density_terms(predicted)
        return logs if logs.ndim == 1 else logs.sum(axis=1)

    def log_density_terms(self, predicted: np.ndarray) -> np.ndarray:
        """The same as the likelihood gives it: of shape (particle, sensor), or already summed."""
        assert self.likelihood is not None
        return self.likelihood._terms(self.values, predicted.T, self.sensors)


class LogLikelihoods:
    """The log likelihoods of several observations at once."""

    def __init__(self, data: Sequence[Datum], comm: MPI.Comm) -> None:
        self.data = data
        self.comm = comm
        counts = [len(datum.values) for datum in data]
        self._ends = np.cumsum([0, *counts])
        self._rows = sp.block_diag([datum.rows for datum in data], format="csr")
        self._whitener = sp.block_diag([datum.whitener for datum in data], format="csr")
        self._target = np.concatenate([datum.target for datum in data])[:, None]
        # Takes squared residuals to −½ their sum, for each observation.
        self._sums = sp.csr_array(
            (np.full(sum(counts), -0.5), np.arange(sum(counts)), self._ends), (len(data), sum(counts))
        )
        self._constants = np.array([[datum.log_normaliser] for datum in data])
        self._not_gaussian = [i for i, datum in enumerate(data) if datum.needs_stand_in]

    @np.errstate(all="ignore")
    def __call__(self, states: np.ndarray) -> np.ndarray:
        """From states of shape (observation, row, particle) to an array (observation, particle)."""
        predicted = total(self.comm, self._rows @ states.reshape(-1, states.shape[2]))
        if len(self._not_gaussian) < len(self.data):
            logs = self._constants + self._sums @ (self._whitener @ (predicted - self._target)) ** 2
        else:
            logs = np.empty((len(self.data), states.shape[2]))
        for i in self._not_gaussian:
            logs[i] = self.data[i].true_log_density(predicted[self._ends[i] : self._ends[i + 1]])
        return logs
