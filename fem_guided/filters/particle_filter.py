"""The particle filter over a set of observations, with its checkpoints."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.proposal import GUIDE_MEMORY
from ..localised.filter import LocalisedFilter
from ..localised.neighbourhoods import checked_localisation
from ..localised.safeguards import checked_inflation, checked_outliers
from ..runs import weights
from ..runs.checkpoints import Checkpoints, Location
from ..runs.driver import Driver
from ..runs.method import Observer, ParticleMethod
from ..runs.problem import Keep, Setup
from ..runs.results import FilterResult
from ..runtime import checks
from .exact import ADAPTIVE, ExactFilter
from .tempering import Tempering

DEFAULT = "default"  # of `inflation` and `outliers`: "auto" if the localisation is, and otherwise off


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
    priors: Mapping[str, Any] | None = None,
    keep: Keep = "auto",
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
    observers: Sequence[Observer] = (),
) -> FilterResult:
    """The law of `X(t_i)` given `y_1, …, y_i` at each observation time, by the paper's Algorithms 1 and 2.

    It is exact for the stepped model, up to Monte Carlo error. Unless `guide`, `lag` or `tempering` is given,
    it chooses its lag, its fits of the guide and its moves as it runs.

    Parameters
    ----------
    model : SPDE
    data : Observations
    x0 : float, expression, Function, Gaussian, callable or result
        The state at `t0`, or its law. A callable takes a NumPy generator, which is the same on all the ranks
        of a mesh, and returns a draw. An earlier result stands for its law at its last time, which is then
        `t0`.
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
    priors : dict, optional
        The parameters that a localised filter is to learn, by name: a SciPy distribution for a Constant and a
        `Gaussian` for a Function, either of which may be `Drifting`, or a `Bias` of some sensors. Each
        particle then has its own values, which a Kalman step updates. See `parameters` and `fields` of the
        result. If `x0` is a result that has draws of them, the filter goes on from those.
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
    observers : list, optional
        Objects that are shown the filter's law at each observation, as `one_step_predictions` has it done.
        What they must provide is in `fem_guided.runs.method`, and is not part of the released interface.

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
        tempering = ADAPTIVE  # the stored run did not tune its moves, and goes on so
    if checkpoints.stored("localisation", None) == localisation:  # a run goes on under its own defaults
        inflation = checkpoints.stored("inflation", inflation) if _is_default(inflation) else inflation
        outliers = checkpoints.stored("outliers", outliers) if _is_default(outliers) else outliers
    method = particle_method(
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
        priors=priors,
        averages_series=checkpoints.stored("averages_series", True),
    )
    return Driver(method, observers).run(data, extra_times, keep, progress, checkpoints)


def _is_default(setting: Any) -> bool:
    return isinstance(setting, str) and setting == DEFAULT


def particle_method(
    model: SPDE,
    x0: Any,
    *,
    dt: float,
    particles: int,
    seed: int | None,
    ensemble: Any,
    guide: Guide | None,
    tempering: Tempering | Literal["auto"] | None,
    resampling: str,
    ess_threshold: float,
    lag: int | None,
    t0: float,
    guide_memory: float,
    localisation: float | str | None,
    inflation: float | str | None,
    outliers: str | None,
    priors: Mapping[str, Any] | None = None,
    averages_series: bool = True,
) -> ParticleMethod:
    """Check and record the settings of `particle_filter`, and return the exact or the localised filter."""
    setup = Setup(
        "particle filter",
        model,
        x0,
        dt=dt,
        t0=t0,
        seed=seed,
        ensemble=ensemble,
        purpose="filter",
        averages_series=averages_series,
    )
    if tempering not in ("auto", None):
        checks.instance("tempering", tempering, Tempering, 'an fg.Tempering, "auto" or None')
    particles = checks.count("particles", particles)
    resampling = checks.choice("resampling", resampling, weights.RESAMPLERS)
    ess_threshold = checks.fraction("ess_threshold", ess_threshold)
    radius = checked_localisation(localisation)
    usual = "auto" if radius == "auto" else None
    factor = checked_inflation(usual if _is_default(inflation) else inflation)
    outliers = checked_outliers(usual if _is_default(outliers) else outliers)
    setup.record(particles=particles, resampling=resampling, ess_threshold=ess_threshold)
    setup.record(localisation=radius, inflation=factor, outliers=outliers)
    memory = checks.positive("guide_memory", guide_memory)
    lag = None if lag is None else checks.count("lag", lag)
    shared: dict[str, Any] = {
        "resampling": resampling,
        "guide": guide,
        "memory": memory,
        "outliers": outliers,
    }
    if radius is None:
        if priors:
            raise ValueError(
                'the exact filter cannot learn parameters: give localisation="auto", or estimate them with '
                "fg.fit or fg.smooth"
            )
        if factor != 1:
            raise ValueError('the exact filter takes no inflation: leave it out, or give localisation="auto"')
        return ExactFilter(
            setup, particles, ess_threshold=ess_threshold, tempering=tempering, lag=lag, **shared
        )
    if tempering not in ("auto", None) or lag not in (None, 1):
        raise ValueError("the localised filter has no tempering and no lag: leave them out, or localisation")
    return LocalisedFilter(setup, particles, radius=radius, inflation=factor, priors=priors, **shared)
