"""The peak of a function that is dear, and may have Monte Carlo noise.

SciPy's COBYQA comes near it, with the random numbers held still. Then quadratics are fitted by least squares
to points around it, in units of its standard deviations, and the points follow the quadratic's peak until
that stays. With noise, each point has random numbers of its own, so that the residuals tell the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import optimize

from .evidence import Objective

_REACH = 16.0  # of the search, in each coordinate
_STEEP = 20.0  # a fall below the first value beyond which the search sees its logarithm
_FLAT = 1e-2  # a curvature by the coordinates that says nothing
_RIDGE = 1e-3  # the same, as a share of the curvatures along the coordinates
_SEARCHES = 5
_EXACT_ROUNDS = 25
_NOISY_ROUNDS = 6
_CUBIC = 0.03  # how far a quadratic is taken to be wrong at one standard deviation
_REPLICATES = 5
_BLOWN_UP = (
    "the particles blow up near the best values. Run particle_filter with those values: it tells whether the "
    "time step or the data are to blame"
)
_DRAWS = 400  # of a quadratic from its own error


def search(objective: Objective, free: np.ndarray, value: float) -> np.ndarray:
    """A point near the peak, from one with this rough value. A guide serves less well the further it is from
    where it learnt, so after a long climb it learns again, and the search goes on."""
    for _ in range(_SEARCHES):
        free, rise = _climb(objective, free, value)
        objective.centre_on(free, afresh=rise > _STEEP)
        if rise <= _STEEP or not objective.is_noisy:
            break
        (value,) = objective([free], rough=True)
        if not np.isfinite(value):
            raise FloatingPointError(_BLOWN_UP)
    return free


def _climb(objective: Objective, first: np.ndarray, first_value: float) -> tuple[np.ndarray, float]:
    """Where it ends, and how much higher."""
    worst = 0.0

    def loss(free: np.ndarray) -> float:
        nonlocal worst
        fall = first_value - objective([free], rough=True)[0]
        if not np.isfinite(fall):
            return worst + _STEEP
        softened = fall if fall < 0 else _STEEP * np.log1p(fall / _STEEP)
        worst = max(worst, softened)
        return softened

    options = {
        "initial_tr_radius": 0.5,
        "final_tr_radius": 0.05,
        "maxfev": (10 if objective.is_noisy else 30) * (len(first) + 1),
    }
    bounds = optimize.Bounds(first - _REACH, first + _REACH)
    found = optimize.minimize(loss, first, method="COBYQA", bounds=bounds, options=options)
    return found.x, -found.fun


@dataclass(frozen=True)
class Quadratic:
    """`value + gradientᵀ u − ½ uᵀ curvature u`."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @staticmethod
    def features(points: np.ndarray) -> np.ndarray:
        """A row for each point, and a column for each coefficient."""
        i, j = np.triu_indices(points.shape[1])
        products = points[:, i] * points[:, j] * np.where(i == j, -0.5, -1.0)
        return np.hstack([np.ones((len(points), 1)), points, products])

    @classmethod
    def of(cls, coefficients: np.ndarray, frame: np.ndarray) -> "Quadratic":
        """From the coefficients by `v`, where `u = frame v`."""
        size = len(frame)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = coefficients[1 + size :]
        inverse = np.linalg.inv(frame)
        curvature = inverse.T @ (upper + np.triu(upper, 1).T) @ inverse
        return cls(coefficients[0], inverse.T @ coefficients[1 : 1 + size], curvature)

    def frame(self, widest: float) -> np.ndarray:
        """Its principal axes as columns, each a standard deviation long but no longer than `widest`."""
        curvatures, axes = np.linalg.eigh(self.curvature)
        axes = axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)  # not left to rounding
        return axes / np.sqrt(np.maximum(abs(curvatures), widest**-2))

    def step(self, widest: float) -> np.ndarray:
        """To its peak; and uphill, along axes on which it has none or is wider than `widest`."""
        frame = self.frame(widest)
        return frame @ (frame.T @ self.gradient)


@dataclass(frozen=True)
class Peak:
    """`flat` has a column for each direction in which no curvature is seen, and `covariance` ignores these.
    `errors` and `value_error` are the Monte Carlo errors of `free` and `value`, and `noise` that of one
    evaluation."""

    free: np.ndarray
    value: float
    covariance: np.ndarray
    flat: np.ndarray
    errors: np.ndarray
    value_error: float
    noise: float
    converged: bool


def stencil_of(size: int) -> np.ndarray:
    """Points at the distance 1 that, with the origin, determine a quadratic. Each has its opposite."""
    axes = np.eye(size)
    half = [*axes, *((one + other) / np.sqrt(2) for one, other in combinations(axes, 2))]
    return np.vstack([half, np.negative(half)])


def _split(curvature: np.ndarray, redraws: Sequence[np.ndarray] = ()) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the flat directions. `redraws` are draws of the curvature from its error."""
    curvatures, axes = np.linalg.eigh(curvature)
    least = np.maximum(_FLAT, _RIDGE * np.prod(abs(curvature.diagonal())[:, None] ** axes**2, axis=0))
    if len(redraws):
        least = np.maximum(
            least, 2 * np.std([(axes * (redraw @ axes)).sum(axis=0) for redraw in redraws], axis=0)
        )
    seen = curvatures > least
    return (axes[:, seen] / curvatures[seen]) @ axes[:, seen].T, axes[:, ~seen]


def exact_peak(objective: Objective, centre: np.ndarray) -> Peak:
    """Newton's method, with differences over a twentieth of a standard deviation."""
    size = len(centre)
    stencil = stencil_of(size)
    features = Quadratic.features(np.vstack([np.zeros(size), stencil]))
    frame = 0.005 * np.eye(size)
    (value,) = objective([centre])
    quadratic = Quadratic(value, np.zeros(size), np.zeros((size, size)))
    converged = False
    for _ in range(_EXACT_ROUNDS):
        rises = objective(centre + stencil @ frame.T) - value
        if not np.isfinite(rises).all():
            frame /= 10
            continue
        quadratic = Quadratic.of(np.linalg.lstsq(features, np.append(0, rises))[0], frame)
        frame = 0.05 * quadratic.frame(widest=0.2)
        step = quadratic.step(widest=_FLAT**-0.5)
        converged = step @ quadratic.gradient < 1e-4  # within a hundredth of a standard deviation
        moved, new_value = _uphill(objective, centre, value, step, tries=1 if converged else 8)
        stuck = new_value <= value
        centre, value = moved, new_value
        if converged or stuck:
            converged = step @ quadratic.gradient < 1e-2
            break
    return Peak(centre, value, *_split(quadratic.curvature), np.zeros(size), 0.0, 0.0, bool(converged))


def _uphill(
    objective: Objective, centre: np.ndarray, value: float, step: np.ndarray, tries: int
) -> tuple[np.ndarray, float]:
    """The step, shortened until it rises."""
    step = step / max(1, abs(step).max() / 2)
    for _ in range(tries):
        (new_value,) = objective([centre + step])
        if new_value > value:
            return centre + step, new_value
        step = step / 3
    return centre, value


def noisy_peak(objective: Objective, centre: np.ndarray, generator: np.random.Generator) -> Peak:
    """The noisier the objective, the further out its points must lie. All rounds' points count, and less the
    further they are from the present centre."""
    size = len(centre)
    points = np.tile(centre, (_REPLICATES, 1))
    values = objective(list(points))
    if np.isfinite(values).sum() < 2:
        raise FloatingPointError(_BLOWN_UP)
    noise = float(values[np.isfinite(values)].std(ddof=1))
    radius = float(np.clip(3 * np.sqrt(noise), 0.3, 2.0))  # in standard deviations
    frame = np.diag(_widths(objective, centre, values[np.isfinite(values)].mean(), radius, noise))
    peak = None
    learnt_at = centre
    for _ in range(_NOISY_ROUNDS):
        if np.linalg.norm(np.linalg.solve(frame, centre - learnt_at)) > 1:
            objective.centre_on(centre, afresh=False)
            learnt_at = centre
        rotation = np.linalg.qr(generator.standard_normal((size, size)))[0]
        stencil = np.tile(stencil_of(size) @ rotation, (2 if size == 1 else 1, 1))
        new = centre + radius * np.vstack([np.zeros((2, size)), stencil]) @ frame.T
        points = np.vstack([points, new])
        values = np.append(values, objective(list(new)))
        local = np.linalg.solve(frame, (points - centre).T).T
        distances = np.linalg.norm(local, axis=1)
        near = np.isfinite(values) & (distances < 3 * radius)
        weights = 1 / np.hypot(noise + 1e-9, _CUBIC * np.maximum(distances[near], radius) ** 3)
        features = Quadratic.features(local[near])
        if near.sum() < features.shape[1] + 2 or np.linalg.matrix_rank(features) < features.shape[1]:
            frame = frame / 2
            continue
        quadratic, redraws = _regression(
            weights[:, None] * features, weights * values[near], frame, generator
        )
        step = quadratic.step(widest=1.0)
        errors = np.std([redraw.step(widest=1.0) for redraw in redraws], axis=0)
        covariance, flat = _split(quadratic.curvature, [redraw.curvature for redraw in redraws])
        old_frame, frame = frame, _between(frame, quadratic.frame(widest=1.0))
        length = float(np.linalg.norm(np.linalg.solve(old_frame, step)))
        step *= min(1, radius / max(length, 1e-300))
        centre = centre + step
        tops = [own.value + step @ (own.gradient - own.curvature @ step / 2) for own in (quadratic, *redraws)]
        stretches = np.linalg.svd(np.linalg.solve(old_frame, frame), compute_uv=False)
        is_settled = length < max(radius / 2, 0.2) and abs(np.log(stretches)).max() < np.log(1.8)
        peak = Peak(centre, tops[0], covariance, flat, errors, float(np.std(tops)), noise, bool(is_settled))
        if is_settled and np.all(errors < 0.3 * np.linalg.norm(frame, axis=1)):
            break
    if peak is None:
        raise FloatingPointError(_BLOWN_UP)
    return peak


def _widths(
    objective: Objective, centre: np.ndarray, value: float, radius: float, noise: float
) -> np.ndarray:
    """Roughly, the standard deviation of each coordinate with the others held still."""
    widths = np.full(len(centre), 0.1)
    unsettled = np.arange(len(centre))
    for _ in range(4):
        steps = radius * np.diag(widths)[unsettled]
        sides = objective([*(centre + steps), *(centre - steps)]).reshape(2, -1)
        falls = np.maximum(value - sides.mean(axis=0), noise / 2 + 1e-12)
        factors = np.clip(radius / np.sqrt(2 * falls), 0.1, 4)
        widths[unsettled] = np.minimum(widths[unsettled] * factors, 1)
        unsettled = unsettled[(abs(np.log(factors)) > np.log(2)) & (widths[unsettled] < 1)]
        if not len(unsettled):
            break
    return widths


def _regression(
    features: np.ndarray, values: np.ndarray, frame: np.ndarray, generator: np.random.Generator
) -> tuple[Quadratic, list[Quadratic]]:
    """The fit, and draws from its error."""
    inverse = np.linalg.pinv(features)
    coefficients = inverse @ values
    residuals = values - features @ coefficients
    spread = np.sqrt(residuals @ residuals / (len(values) - len(coefficients)))
    draws = coefficients + spread * generator.standard_normal((_DRAWS, len(values))) @ inverse.T
    return Quadratic.of(coefficients, frame), [Quadratic.of(draw, frame) for draw in draws]


def _between(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The new frame, but neither far wider nor far narrower than the old one: it comes from noise."""
    axes, stretches, _ = np.linalg.svd(np.linalg.solve(old, new))
    return old @ (axes * np.clip(stretches, 0.25, 2)) @ axes.T
