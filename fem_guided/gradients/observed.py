"""The log likelihood of all the observations along one path, and its gradient in the states."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..data.datum import Datum
from ..data.likelihoods.gaussian import JointDensity
from ..runtime.parallel import total


class PathLikelihood:
    """States have a row for each of the `data`."""

    def __init__(self, data: Sequence[Datum], comm: MPI.Comm) -> None:
        self._comm = comm
        self._ends = np.cumsum([0, *(len(datum.values) for datum in data)])
        self._rows = sp.block_diag([datum.rows for datum in data], format="csr")
        self._columns = sp.csr_array(self._rows.T)
        self._not_gaussian = [i for i, datum in enumerate(data) if datum.needs_stand_in]
        self.is_gaussian = not self._not_gaussian
        is_gaussian = np.repeat([not own.needs_stand_in for own in data], np.diff(self._ends))
        self._gaussian_values = slice(None) if self.is_gaussian else np.flatnonzero(is_gaussian)
        self._set_laws(data)

    def _set_laws(self, data: Sequence[Datum]) -> None:
        self.data = data
        gaussian = [datum for datum in data if not datum.needs_stand_in]
        self._target = np.concatenate([np.zeros(0), *(datum.target for datum in gaussian)])
        self._density = JointDensity([datum.gaussian for datum in gaussian])

    def with_laws(self, data: Sequence[Datum]) -> "PathLikelihood":
        """The same observations under other values of their Constants."""
        changed = copy.copy(self)
        changed._set_laws(data)
        return changed

    def predicted(self, states: np.ndarray) -> np.ndarray:
        return total(self._comm, self._rows @ states.ravel())

    def log_likelihood(self, predicted: np.ndarray) -> float:
        residuals = predicted[self._gaussian_values] - self._target
        others = (
            self.data[i].true_log_density(predicted[self._span(i), None])[0] for i in self._not_gaussian
        )
        return float(self._density.log(residuals) + sum(others))

    def gradient(self, predicted: np.ndarray) -> np.ndarray:
        """Likelihoods that are not Gaussian are differentiated by central differences."""
        slopes = self._density.solve(self._target - predicted[self._gaussian_values])
        if not self.is_gaussian:
            gaussian, slopes = slopes, np.empty(len(predicted))
            slopes[self._gaussian_values] = gaussian
        for i in self._not_gaussian:
            slopes[self._span(i)] = self.data[i].slopes(predicted[self._span(i)])
        return (self._columns @ slopes).reshape(len(self.data), -1)

    def _span(self, i: int) -> slice:
        return slice(self._ends[i], self._ends[i + 1])
