"""The station of each sensor. Several sensors share one if it measures several things, or in several sets."""

from collections.abc import Sequence

import numpy as np

from ..equation.sensors import Sensors, Subset
from .arrangement import TableSensors

Station = str | int  # a number if it has no name


class MergedSensors(Sensors):
    """Those of several data sets. Their names must differ, but their `stations` are as they were."""

    def __init__(self, joined: Sensors, stations: Sequence[Station]) -> None:
        super().__init__(joined.V, joined.rows, joined.names, joined._rows_for)
        self.stations = stations


def stations_of(sensors: Sensors) -> Sequence[Station]:
    whole, chosen = sensors, np.arange(len(sensors))
    if isinstance(sensors, Subset):
        whole, chosen = sensors.whole, sensors.chosen
    if isinstance(whole, MergedSensors):
        return [whole.stations[j] for j in chosen.tolist()]
    if isinstance(whole, TableSensors):
        return whole.stations_of(chosen)
    return sensors.names or range(len(sensors))
