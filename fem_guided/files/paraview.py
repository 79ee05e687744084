"""Time series for ParaView."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import firedrake as fd

from ..fem.fields import nodal_function
from ..runs.ranks import communicators
from ..runs.results import Estimates
from ..runtime import checks
from ..runtime.optional import require
from ..runtime.parallel import together
from .folder import writing


def _attribute(text: str) -> str:
    """Firedrake puts names into its XML as they are, and encodes that as ASCII."""
    return escape(text, {'"': "&quot;", "\n": "&#10;"}).encode("ascii", "xmlcharrefreplace").decode()


def _named(name: str, function: fd.Function) -> list[fd.Function]:
    parts = nodal_function(function).subfunctions
    names = [name] if len(parts) == 1 else [f"{name}[{index}]" for index in range(len(parts))]
    return [
        fd.Function(part.function_space(), val=part.dat, name=_attribute(label))
        for label, part in zip(names, parts, strict=True)
    ]


def write_vtk(
    result: Any,
    path: str | os.PathLike[str],
    fields: Mapping[str, Sequence[fd.Function]] | None = None,
    *,
    ensemble: Any = None,
) -> None:
    """Write the means and variances of a result as a time series for ParaView.

    Call it on every rank of the run. It needs the `vtk` package. A sampler's estimate of a Function is
    written at every time, as "name.mean" and "name.variance".

    Parameters
    ----------
    result
        From a filter, a smoother or a sampler, or the `extra` of such a result.
    path : str or path
        A name that ends in ".pvd". The fields go into a folder beside it.
    fields : dict of str to sequence of Function, optional
        More series by name, such as the truth, each with a Function for every time.
    ensemble : firedrake.Ensemble, optional
        As for `save`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> fg.write_vtk(result, "filter.pvd")
    >>> import os
    >>> len(os.listdir("filter"))
    2
    """
    require("vtkmodules", "vtk", package="vtk")
    checks.instance("result", result, Estimates, "the result of a filter, a smoother or a sampler")
    series = {"mean": result.mean, "variance": result.variance}
    for name, estimate in getattr(result, "fields", {}).items():
        series[f"{name}.mean"] = [estimate.mean] * len(result.times)
        series[f"{name}.variance"] = [estimate.variance] * len(result.times)
    series |= {name: list(functions) for name, functions in (fields or {}).items()}
    path = Path(path)
    if path.suffix != ".pvd" or _attribute(path.name) != path.name:
        raise ValueError(
            f'the name of a ParaView file must end in .pvd, in ASCII without &, <, > or ": {path.name}'
        )
    if not len(result.times):
        raise ValueError("these estimates are at no times")
    for name, functions in series.items():
        if len(functions) != len(result.times):
            raise ValueError(
                f"{name!r} has {len(functions)} Functions, but there are {len(result.times)} times"
            )
    comm = result.mean[0].function_space().comm
    members, world = communicators(comm, result._ensemble or ensemble)
    with together(world):
        path.with_suffix("").mkdir(parents=True, exist_ok=True)
    with writing(comm, world):
        if members.rank == 0:
            file = fd.VTKFile(str(path), comm=comm)
            for i, time in enumerate(result.times):
                parts = [part for name in series for part in _named(name, series[name][i])]
                file.write(*parts, time=time)
    world.barrier()
