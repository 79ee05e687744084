"""Checks that need no truth: each value against what a filter predicts for it without having seen it."""

import copy
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..data.datum import Datum
from ..data.likelihoods.mixed import Mixed
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..filters.kalman.ensemble import ensemble_kalman_filter
from ..filters.kalman.functions import kalman_filter, kalman_smoother, unscented_kalman_filter
from ..filters.particle_filter import particle_filter
from ..runs.ranks import Ranks
from ..runs.samples import Normal, Sample
from ..runtime import checks
from ..runtime.random import Stream
from .predictive import TAIL, Mixture, Scores, scores_of

_RANDOM = (particle_filter, ensemble_kalman_filter)
_METHODS = (*_RANDOM, kalman_filter, unscented_kalman_filter, kalman_smoother)
_FOLDS = 5


def one_step_predictions(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    method: Callable[..., Any] = particle_filter,
    seed: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Run a filter, and score each value against its prediction from the data of all earlier times.

    If the model is right, the PIT is uniform and 90 % of the values are covered. Call it on every rank; each
    gets the whole table.

    Parameters
    ----------
    model, data, x0, dt, seed
        As for `particle_filter`.
    method : function
        `particle_filter`, `ensemble_kalman_filter`, `kalman_filter` or `unscented_kalman_filter`.
    **settings
        Any others of that function, such as `particles`, `localisation`, `t0` or `ensemble`.

    Returns
    -------
    pandas.DataFrame
        A row for each value, with the columns of `data.to_pandas(long=True)`. The prediction, noise included,
        has a `mean`, an `sd`, and a 90 % interval from `lower` to `upper`. `pit` is its probability of less
        than the value, with ties split at random, and `covered` is whether that lies between 0.05 and 0.95.
        For `crps` and `log_score`, which is minus the log density, lower is better.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75], names=["left", "right"])
    >>> data = fg.Observations([1.0, 2.0], [[0.1, 0.2], [0.2, 3.0]], L, covariance=0.01)
    >>> table = fg.one_step_predictions(model, data, 0.0, dt=0.25, seed=1)
    >>> table.loc[~table.covered, ["time", "station", "value"]]
       time station  value
    3   2.0   right    3.0
    """
    table, run = _prepared(model, data, x0, dt, method, seed, settings)
    scorer = _Scorer(data, seed)
    run(data, scorer)
    return _joined(table, scorer.scores)


def cross_validate(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    folds: int | Iterable[Any] | None = None,
    method: Callable[..., Any] = particle_filter,
    seed: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Leave out some stations at a time, and score their values against what a filter makes of the others.

    A station is left out at all times, wherever it moves and whatever it measures. It is known by its name,
    or else by its place in a table, or else by its sensor's number. In merged data, one name means one
    station. Each fold is one run of the filter. Call it on every rank; each gets the whole table.

    Parameters
    ----------
    model, data, x0, dt, seed
        As for `particle_filter`.
    folds : int or list, optional
        Into how many groups the stations are dealt, in turn; by default 5, or one for each if they are
        fewer. Or the groups themselves, each a station or a list of stations. Any that are in no group are
        never left out.
    method : function
        As for `one_step_predictions`: each value is then predicted from the other stations up to its own
        time. With `kalman_smoother` it is predicted from all their data.
    **settings
        Any others of that function.

    Returns
    -------
    pandas.DataFrame
        As from `one_step_predictions`, with a row for each value that was left out, and its `fold`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.5, 0.75], names=["left", "middle", "right"])
    >>> data = fg.Observations([1.0], [[0.2, 0.3, 0.4]], L, covariance=0.001)
    >>> table = fg.cross_validate(model, data, 0.0, dt=0.25, folds=["middle"], method=fg.kalman_filter)
    >>> table[["station", "value", "mean"]].round(1)
      station  value  mean
    0  middle    0.3   0.3
    """
    table, run = _prepared(model, data, x0, dt, method, seed, settings)
    stations = _stations(table).iloc[data._noise.first_values(data.values)]  # a speed's sensors go as one
    fold = _folds(stations, folds)
    parts = []
    for number in range(fold.max() + 1):
        is_out = fold == number
        scorer = _Scorer(_only(data, is_out), seed, whole=data)
        run(_only(data, ~is_out), scorer)
        parts.append(_joined(table[is_out].assign(fold=number), scorer.scores))
    return pd.concat(parts).sort_index().reset_index(drop=True)


class _Scorer:
    """An `Observer` that scores these data before the filter takes them in. If they were left out of a
    `whole`, it scores them once the filter has taken in the rest."""

    def __init__(self, data: Observations, seed: int | None, whole: Observations | None = None) -> None:
        self.wants_predictions = whole is None
        self.scores: dict[int, Scores] = {}  # by the number of the time
        self._data = data
        self._whole = whole
        self._stream = Stream(f"{seed}/scores")

    def see(self, ranks: Ranks, datum: Datum, law: Sample | Normal) -> None:
        i = int(np.searchsorted(self._data.times, datum.time))
        scored = self._data._datum(i).extended(datum.extension)
        if not len(scored.values):
            return
        shift = np.zeros(len(scored.values))
        if self._whole is not None:
            scored, shift = _given_the_rest(scored, self._whole._datum(i).extended(datum.extension))
        signal = Mixture.of_signal(ranks, scored, law)
        generator = self._stream.child(i, scored.sensors[0]).generator()
        self.scores[i] = scores_of(
            scored, replace(signal, centres=signal.centres + shift[:, None]), generator
        )


def _given_the_rest(out: Datum, whole: Datum) -> tuple[Datum, np.ndarray]:
    """The law of the values left `out`, given the state and the values kept, and a shift of its `L x`.

    The kept sensors show part of any Gaussian noise that they share. With `B = Σₒₖ Σₖₖ⁻¹`, the mean is
    `(Lₒ − B Lₖ) x + B yₖ`, and the covariance `Σₒₒ − B Σₖₒ`.
    """
    is_out = np.isin(whole.sensors, out.sensors)
    noise = whole.covariance
    is_only_a_stand_in = not whole.has_gaussian_noise and not isinstance(whole.non_gaussian, Mixed)
    if noise.ndim == 1 or is_only_a_stand_in or not noise[is_out][:, ~is_out].any():
        return out, np.zeros(len(out.values))
    shared = noise[~is_out][:, is_out]
    B = np.linalg.solve(noise[~is_out][:, ~is_out], shared).T
    rows = out.rows - sp.csr_array(B) @ whole.rows[np.flatnonzero(~is_out)]
    covariance = noise[is_out][:, is_out] - B @ shared
    likelihood = out.non_gaussian
    if isinstance(likelihood, Mixed):
        by_column = np.full((out.width, out.width), np.nan)
        by_column[np.ix_(out.sensors, out.sensors)] = covariance
        likelihood = likelihood.with_covariance(by_column)
    return replace(out, rows=rows, covariance=covariance, non_gaussian=likelihood), B @ whole.values[~is_out]


def _prepared(
    model: SPDE,
    data: Observations,
    x0: Any,
    dt: float,
    method: Any,
    seed: int | None,
    settings: dict[str, Any],
) -> tuple[pd.DataFrame, Callable[[Observations, _Scorer], Any]]:
    """The table of the values, and the filter with its settings."""
    checks.instance("data", data, Observations, "an fg.Observations")
    if not any(method is known for known in _METHODS):
        listed = ", ".join(f"fg.{known.__name__}" for known in _METHODS)
        raise TypeError(f"method must be one of {listed}, not {getattr(method, '__name__', method)!r}")
    for name in ("keep", "checkpoint", "observers"):
        if name in settings:
            raise TypeError(f"{name} is not for these checks, whose runs leave nothing but the table")
    if seed is not None:
        checks.count("seed", seed, 0)
    if method in _RANDOM:
        settings = settings | {"seed": seed}
    table = data.to_pandas(long=True)
    if not len(table):
        raise ValueError("every value is missing, so there is nothing to check")
    return table, lambda seen, scorer: method(model, seen, x0, dt=dt, keep=0, observers=[scorer], **settings)


def _joined(table: pd.DataFrame, scores: dict[int, Scores]) -> pd.DataFrame:
    columns = Scores(*map(np.concatenate, zip(*(scores[i] for i in sorted(scores)), strict=True)))
    covered = (columns.pit >= TAIL) & (columns.pit <= 1 - TAIL)
    unknown = np.isnan(columns.pit)
    return table.assign(
        **columns._asdict(), covered=np.where(unknown, np.nan, covered) if unknown.any() else covered
    )


def _stations(table: pd.DataFrame) -> pd.Series:
    """Return the station of each value."""
    if "station" in table:
        return table["station"]
    place = table.drop(columns=["time", "variable", "value", "error"], errors="ignore")
    return pd.Series(list(place.itertuples(index=False, name=None)))


def _folds(stations: pd.Series, folds: Any) -> np.ndarray:
    """Return the fold of each value, or −1 for a value that is never left out."""
    codes, names = pd.factorize(stations)
    if len(names) < 2:
        raise ValueError("cross-validation needs values from at least two stations")
    if folds is None or isinstance(folds, numbers.Number):
        count = min(_FOLDS, len(names)) if folds is None else checks.count("folds", folds, 2)
        if count > len(names):
            raise ValueError(f"{count} folds need as many stations with values, but there are {len(names)}")
        return codes % count
    if isinstance(folds, str) or not isinstance(folds, Iterable):
        raise TypeError(f"folds must be a number, or a list of stations or of lists of them, not {folds!r}")
    number_of = {name: number for number, name in enumerate(names)}
    fold = np.full(len(names), -1)
    for number, group in enumerate(folds):
        named = _group(group, number_of)
        if not named:
            raise ValueError(f"fold {number} has no stations")
        for name in named:
            if name not in number_of:
                known = ", ".join(map(repr, names[:5])) + (", …" if len(names) > 5 else "")
                raise ValueError(f"no station {name!r} has values; those that have are {known}")
            if fold[number_of[name]] not in (-1, number):
                raise ValueError(f"the station {name!r} is in two folds")
            fold[number_of[name]] = number
    if fold.max() < 0:
        raise ValueError("there must be at least one fold")
    return fold[codes]


def _group(group: Any, known: dict[Any, int]) -> Sequence[Any]:
    is_a_place = isinstance(group, tuple) and group in known
    return [group] if is_a_place or isinstance(group, str) or not isinstance(group, Iterable) else list(group)


def _only(data: Observations, chosen: np.ndarray) -> Observations:
    """Return the data with all but the `chosen` values missing. `chosen` has an entry for each value that is
    present."""
    flat = np.concatenate(list(data.values))
    flat[np.flatnonzero(~np.isnan(flat))[~chosen]] = np.nan
    part = copy.copy(data)
    rows = np.split(flat, np.cumsum([len(row) for row in data.values])[:-1])
    part.values = np.array(rows) if isinstance(data.values, np.ndarray) else rows
    return part
