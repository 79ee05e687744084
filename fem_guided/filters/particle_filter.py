"""The particle filter over a set of observations, with its checkpoints."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..fem.space import coefficients
from ..guides.base import Guide
from ..guides.intervals import Interval
from ..guides.proposal import GUIDE_MEMORY
from ..runs.checkpoints import Checkpoints, Location
from ..runs.identity import identity
from ..runs.problem import Keep
from ..runs.results import Diagnostics, FilterResult, FilterStep, filter_step
from ..runs.samples import Sample, packed, unpacked
from ..runtime.parallel import together
from ..runtime.store import Arrays, Store
from .exact import ADAPTIVE
from .online import ParticleFilter
from .safeguards import DEFAULT, is_default
from .tempering import Tempering


def particle_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    tempering: Tempering | Literal["auto"] | None = "auto",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    lag: int | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    guide_memory: float = GUIDE_MEMORY,
    localisation: float | str | None = None,
    inflation: float | str | None = DEFAULT,
    outliers: str | None = DEFAULT,
    keep: Keep = "auto",
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
) -> FilterResult:
    """The law of `X(t_i)` given `y_1, …, y_i` at each observation time, by the paper's Algorithms 1 and 2.

    It is exact for the stepped model, up to Monte Carlo error. Unless `guide`, `lag` or `tempering` is given,
    it chooses its lag, its fits of the guide and its moves as it runs.

    Parameters
    ----------
    model : SPDE
    data : Observations
    x0 : float, expression, Function, Gaussian or callable
        The state at `t0`, or its law. A callable takes a NumPy generator, which is the same on all the ranks
        of a mesh, and returns a draw.
    dt : float
        The longest step. The steps land on every observation time.
    particles : int
    seed : int, optional
        It fixes the result, to rounding, for any number of ensemble members.
    ensemble : firedrake.Ensemble, optional
        Its members share the particles.
    guide : Guide, optional
        By default `Linearised` if there is an `F` or a non-Gaussian likelihood, and otherwise the paper's.
    tempering : Tempering, "auto" or None
        With a given `guide` or `lag`, "auto" is `Tempering(moves=1, beta=None, ess=0.5)`.
        None gives plain resampling when the ESS falls below `ess_threshold * particles`.
    resampling : str
        "systematic", "stratified", "residual" or "multinomial".
    ess_threshold : float
    lag : int, optional
        The number of intervals that each observation may revise; by default 3 with a linearised guide and up
        to 20,000 dofs on a rank, and otherwise 1. A filter that chooses its lag takes at most that. The
        default also keeps `X₀` open to revision for as long as its Gaussian prior is vague, up to 20
        intervals.
    t0 : float
    extra_times : array_like, optional
        Other times, up to the last observation, at which `result.extra` gives estimates.
    guide_memory : float
        Bytes on each rank; the guide's factors beyond it are recomputed each time.
    localisation : float or "auto", optional
        With a radius, each patch of the mesh weighs and resamples by what lies within it. That is an
        approximation, which works on domains too large for the exact filter. There is then no lag and no
        tempering. "auto" shares the data between the weights and a Kalman step, and chooses the radius and
        the shares by how well they predict values that are held out.
    inflation : "auto", float or None
        For a localised filter. "auto" widens the spread where the state seems lost, adds noise for as long as
        the model seems to lack it, and says by what factor. A number multiplies the particles' deviations
        from their mean after each observation. The default is "auto" under `localisation="auto"`, and
        otherwise None.
    outliers : "auto" or None
        "auto" sets aside a value that neither its prediction nor its neighbours can explain, warns, and lists
        it in `result.rejected`. The default is as for `inflation`.
    keep : int or "auto"
        The most draws to keep at each time, for the result's `quantile`, `exceedance` and `draws`. "auto"
        keeps as many as fit in 400 MB over all the ranks, but none if that is under 25 or if the mesh has
        over 200,000 dofs. It changes no estimate.
    progress : bool
    checkpoint : path, optional
        A folder to resume from, if it holds a checkpoint, and to write one to: every `checkpoint_every`
        seconds, on SIGTERM or SIGUSR1, and at the end. `data` must begin with the observations that it has
        taken in.
    checkpoint_every : float

    Returns
    -------
    FilterResult
        `mean[i]` and `variance[i]` are Functions at `times[i]`. It also has `log_evidence`, `diagnostics`,
        the last `particles` with their `weights`, and `summary()`. `mean_error[i]` and
        `log_evidence_error` are Monte Carlo standard errors. If the particles are too few or predict the data
        badly, `diagnosis` and an `InferenceWarning` say so.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0, 2.0], [[0.1, 0.2], [0.3, 0.3]], L, covariance=0.001)
    >>> result = fg.particle_filter(model, data, 0.0, dt=0.25, seed=1)
    >>> L(result.mean[-1]).round(1)
    array([0.3, 0.3])
    """
    checkpoints = Checkpoints(checkpoint, checkpoint_every, model, ensemble, "particle filter")
    if tempering == "auto" and checkpoints.setting("tempering", None) == repr(ADAPTIVE):
        tempering = ADAPTIVE  # the default of format 1, under which such a run goes on
    if checkpoints.stored("localisation", None) == localisation:  # a run goes on under its own defaults
        inflation = checkpoints.stored("inflation", inflation) if is_default(inflation) else inflation
        outliers = checkpoints.stored("outliers", outliers) if is_default(outliers) else outliers
    online = ParticleFilter(
        model,
        x0,
        dt=dt,
        particles=particles,
        seed=checkpoints.setting("seed", seed),
        ensemble=ensemble,
        guide=guide,
        tempering=tempering,
        resampling=resampling,
        ess_threshold=ess_threshold,
        lag=lag,
        t0=t0,
        guide_memory=guide_memory,
        localisation=localisation,
        inflation=inflation,
        outliers=outliers,
    )
    online._setup.record_averaging(checkpoints.stored("averages_series", True))
    run = _FilterRun(online, online._prepare(data, extra_times, keep))
    checkpoints.complete(run, progress)
    return online._result(run.steps)


class _FilterRun:
    """A `Run`. Particles are stored with their labels, so that any number of members can take them up."""

    description = "filter"

    def __init__(self, online: ParticleFilter, intervals: list[Interval]) -> None:
        self.online = online
        self.intervals = intervals
        self.ranks = online._setup.ranks
        self.total = len(intervals)
        self.steps: list[FilterStep] = []
        self._known_forcing: list[Any] = []  # so that each write evaluates the new intervals only
        self._rank = f"rank-{self.ranks.space.comm.rank}"

    @property
    def done(self) -> int:
        return len(self.steps)

    def begin(self) -> None:
        return

    def advance(self) -> None:
        self.steps.append(self.online._assimilate(self.intervals[self.done]))

    def identity(self, record: dict[str, Any]) -> dict[str, Any]:
        intervals = self.intervals[: len(record["diagnostics"])]
        found = identity(self.online._setup, intervals, self.online.settings, self._known_forcing)
        self._known_forcing = found["forcing"]
        return found

    def record(self) -> dict[str, Any]:
        diagnostics = [asdict(step.diagnostics) for step in self.steps]
        return {"members": self.ranks.members.size, "diagnostics": diagnostics, "has_draws": True}

    def parts(self) -> Iterator[tuple[str, Arrays]]:
        method = self.online._method
        member = self.ranks.members.rank
        yield f"member-{member}-{self._rank}", {"labels": method.particles.labels, **method.own_arrays()}
        kept = [sample for step in self.steps for sample in (*step.extra._kept, step._kept)]
        yield f"draws-{member}-{self._rank}", packed(kept)
        if member == 0:
            means = [coefficients(f) for step in self.steps for f in (*step.extra.mean, step.mean)]
            variances = [
                coefficients(f) for step in self.steps for f in (*step.extra.variance, step.variance)
            ]
            space = self.ranks.space
            estimates = np.zeros((2, len(means), max(space.size, space.nodal.size)))
            estimates[0, :, : space.size] = means
            estimates[1, :, : space.nodal.size] = variances
            yield f"shared-{self._rank}", {"estimates": estimates, **method.shared_arrays(self.steps)}

    def restore(self, record: dict[str, Any], store: Store) -> None:
        with together(self.ranks.world):
            shared = store.read(f"shared-{self._rank}")
            stored_members = (store.read(f"member-{m}-{self._rank}") for m in range(record["members"]))
            own = self.online._method.particles.own_rows(stored_members)
        done = self.intervals[: len(record["diagnostics"])]
        counts = [len(interval.extra_steps) + 1 for interval in done]
        estimates = np.split(shared["estimates"], np.cumsum(counts)[:-1], axis=1)
        kept = iter(self._stored_draws(record, store, sum(counts)))
        for interval, (mean, variance), entry in zip(done, estimates, record["diagnostics"], strict=True):
            diagnostics = Diagnostics.from_json(entry)
            mean = mean[:, : self.ranks.space.size]
            variance = variance[:, : self.ranks.space.nodal.size]
            draws = [next(kept) for _ in mean]
            self.steps.append(
                filter_step(self.ranks, interval.extra_times, mean, variance, diagnostics, draws)
            )
        self.online._restore(done, self.steps, own, shared)

    def _stored_draws(self, record: dict[str, Any], store: Store, times: int) -> list[Sample | None]:
        """No more than this run keeps. Before version 3 there are none."""
        count = self.online._setup.kept
        if not count or not record.get("has_draws"):
            return [None] * times
        members = self.ranks.members
        with together(self.ranks.world):
            parts = (store.read(f"draws-{m}-{self._rank}") for m in range(record["members"]))
            samples = unpacked(parts, times, members)
        return [None if sample is None else sample.thinned(count, members) for sample in samples]
