"""Where on the mesh a table's measurements are. Each different point is looked for once, and all together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..equation.geography import longitudes_within, points_on_sphere
from ..equation.sensors import RowsOn
from ..fem.point_rows import Located, locate, located_rows, point_rows
from ..fem.space import Space
from .arrangement import groups
from .measurements import Measurements
from .positions import Positions

OUTSIDE = ("refuse", "drop")
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Placement:
    """For each row of a table's positions, its point in the mesh's coordinates and its cell."""

    space: Space
    points: np.ndarray
    located: Located

    def rows(self, which: np.ndarray, components: np.ndarray) -> tuple[Any, RowsOn]:
        """Of sensors at these points, and a way to make them again if the mesh moves."""
        points = self.points[which]
        rows = located_rows(self.space, self.located.take(which), components)
        return rows, lambda W: point_rows(Space(W), points, components, _TOLERANCE)


def place(table: Measurements, space: Space, outside: str) -> tuple[Measurements, Placement]:
    """The measurements on the mesh, with `point` counting the different positions. It is collective."""
    positions = table.positions
    assert positions is not None
    coordinates = positions.coordinates[table.point]
    lacking = np.isnan(coordinates).any(axis=1)
    if lacking.any() and outside == "refuse":
        i = lacking.argmax()
        name = positions.names[np.isnan(coordinates[i]).argmax()]
        raise ValueError(f"{table.place(i)}: the coordinate {name!r} is missing. {_remedy(lacking)}")
    if lacking.all():
        raise ValueError("no measurement has all its coordinates")
    if lacking.any():
        table, coordinates = table.take(~lacking), coordinates[~lacking]
    point, firsts = groups(*coordinates.T)
    positions = replace(positions, coordinates=coordinates[firsts])
    table = replace(table, point=point, positions=positions)

    on_sphere = coordinates.shape[1] < space.geometry.dimension
    points = points_on_sphere(space.mesh, *positions.coordinates.T) if on_sphere else _plain(positions, space)
    located = locate(space, points, _TOLERANCE, on_sphere)
    is_outside = located.ranks[point] < 0
    if is_outside.all() or (is_outside.any() and outside == "refuse"):
        i = is_outside.argmax()
        where = ", ".join(
            f"{name} = {x:.8g}" for name, x in zip(positions.names, coordinates[i], strict=True)
        )
        low, high = (", ".join(f"{x:g}" for x in corner) for corner in space.geometry.bounds)
        extent = "" if on_sphere else f", which reaches from ({low}) to ({high})"
        raise ValueError(f"{table.place(i)}: {where} is outside the mesh{extent}. {_remedy(is_outside)}")
    return table.take(~is_outside) if is_outside.any() else table, Placement(space, points, located)


def _plain(positions: Positions, space: Space) -> np.ndarray:
    points = positions.coordinates.copy()
    for axis, role in enumerate(positions.roles):
        if role == "longitude":
            points[:, axis] = longitudes_within(points[:, axis], *space.geometry.bounds[:, axis])
    return points


def _remedy(faulty: np.ndarray) -> str:
    if faulty.all():
        return "So it is with every measurement"
    return f"To leave out such measurements, {faulty.sum()} of {len(faulty)}, give outside='drop'"
