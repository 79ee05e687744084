"""The exact evidence from the covariance of all the data, where steps and sensors do not change in time.

What a sensor sees of the noise `k` steps earlier is then the same at every time. So the sensors are carried
back once, not once for each observation, and the covariances are sums along the diagonals of one Gram matrix.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from ..data.datum import Datum
from ..guides.intervals import Interval
from ..runtime.parallel import everywhere
from ..stepping.grid import step_sizes
from ..stepping.stepper import Stepper
from ..stepping.transition import Transition

MOST_VALUES = 2000  # the side of the Gram matrix
_MOST_VARIANCE = 1e6  # over the sensors' own; beyond it a sum of the two loses digits that factors keep

Duals = np.ndarray  # a block with a column for each sensor


class SteadyData:
    """The observations with any values, `steps` from the start. All their sensors are among `rows`.

    They are `stride` steps apart, or multiples of that. With `unused` steps put before the start, each
    ends a whole stride. Their `places` number these strides from 0, and there are `length` places.
    """

    def __init__(self, data: list[Datum], steps: np.ndarray, rows: sp.csr_array, dt: float) -> None:
        self.data = data
        self.steps = steps
        self.rows = rows
        self.dt = dt
        self.stride = int(np.gcd.reduce(steps - steps[0]))
        self.unused = int(-steps[0] % self.stride if steps[0] else self.stride)
        self.places = (self.unused + steps) // self.stride - 1
        self.length = int(self.places[-1]) + 1

    @classmethod
    def of(cls, stepper: Stepper, intervals: Sequence[Interval], columns: int) -> "SteadyData | None":
        """None if the steps or the sensors change, or if so many columns are too few."""
        ends = np.cumsum([interval.steps for interval in intervals])
        steps = ends[[interval.sensors > 0 for interval in intervals]]
        data = [interval.datum for interval in intervals if interval.datum is not None and interval.sensors]
        sizes = {size for interval in intervals for size in step_sizes(interval.times)}
        if len(data) < 2 or len(sizes) != 1 or not np.diff(steps).all():
            return None
        count = 1 + max(int(datum.sensors.max()) for datum in data)
        if count * len(data) > MOST_VALUES or count * ends[-1] > columns:
            return None
        numbers = np.concatenate([datum.sensors for datum in data])
        stacked = sp.vstack([datum.rows for datum in data], format="csr")
        example = np.zeros(count, dtype=int)  # a row of each sensor
        example[numbers] = np.arange(len(numbers))
        rows = stacked[example]
        if not everywhere(stepper.space.comm, (rows[numbers] != stacked).nnz == 0):
            return None
        steady = cls(data, steps, rows, sizes.pop())
        return steady if steady.length * count <= MOST_VALUES else None

    def covariance(
        self,
        transition: Transition,
        amplitude: np.ndarray | None,
        start: Transition | None,
        duals: Duals,
        back: Callable[[Duals], Duals],
    ) -> np.ndarray:
        """Of all the values, without the sensors' noise. `back` completes a step back, after `solveᵀ`."""
        size, count = duals.shape
        seen = np.zeros((size, self.length * self.stride, count))
        at_start = {0: duals}
        wanted = set(self.steps.tolist())
        for lag in range(self.steps[-1]):
            basis = transition.solve.T @ duals
            seen[:, self.unused + lag] = transition.seen_by_noise(amplitude, basis)
            duals = back(basis)
            if lag + 1 in wanted:
                at_start[lag + 1] = duals

        gram = np.zeros((self.length * count, self.length * count))
        for offset in range(self.stride):
            block = np.ascontiguousarray(seen[:, offset :: self.stride]).reshape(size, len(gram))
            gram += transition.space.inner(block, transition.covariance @ block)
        for row in range(count, len(gram), count):
            gram[row : row + count, count:] += gram[row - count : row, :-count]

        pairs = zip(self.places, self.data, strict=True)
        chosen = np.concatenate([count * place + datum.sensors for place, datum in pairs])
        covariance = gram[chosen][:, chosen]
        if start is not None:
            parts = [at_start[step][:, own.sensors] for step, own in zip(self.steps, self.data, strict=True)]
            basis = start.solve.T @ np.ascontiguousarray(np.hstack(parts))
            covariance += transition.space.inner(basis, start.covariance @ basis)
        return covariance

    def log_evidence(self, covariance: np.ndarray, means: Sequence[np.ndarray]) -> float | None:
        """From that covariance, which is overwritten. None if the data are too precise beside it."""
        residuals = np.concatenate([own.target - mean for own, mean in zip(self.data, means, strict=True)])
        first = 0
        for datum in self.data:
            own = slice(first, first + len(datum.sensors))
            precisions = np.bincount(datum.whitener.indices, datum.whitener.data**2)
            if not np.all(covariance.diagonal()[own] * precisions <= _MOST_VARIANCE):
                return None
            covariance[own, own] += datum.dense_covariance()
            first = own.stop
        root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        whitened = linalg.solve_triangular(root, residuals, lower=True, check_finite=False)
        return float(-whitened @ whitened / 2 - np.log(np.sqrt(2 * np.pi) * root.diagonal()).sum())
