"""The manual's hourly job, in a new process for each run."""

import re
import subprocess
import sys

import firedrake as fd
import numpy as np
import pandas as pd
from launch import environment
from problems import ROOT

import fem_guided as fg

RATE, BIAS, SPIKE = 0.6, 0.25, 9.0
STATIONS = {"inlet": 1.0, "bend": 3.5, "bridge": 5.5, "weir": 6.0, "outlet": 9.0}


def gauges(script, hours):
    """Readings of the script's own model under the true rate, with a biased gauge and one spike."""
    exec(script[: script.index("data = ")], names := {})
    V = names["V"]
    names["rate"].assign(RATE)
    sensors, times = fg.point_values(V, list(STATIONS.values())), np.arange(1.0, hours + 1)
    _, data = fg.simulate(names["model"], fd.Constant(1.0), times, sensors, 0.05**2, dt=0.05, seed=3)
    values = np.array(data.values) + BIAS * (np.array(list(STATIONS)) == "weir")
    values[-1, 1] = SPIKE
    dates = pd.Timestamp("2025-06-01") + pd.to_timedelta(times, "h")
    rows = [
        (date, station, x, level)
        for date, levels in zip(dates, values, strict=True)
        for (station, x), level in zip(STATIONS.items(), levels, strict=True)
    ]
    return pd.DataFrame(rows, columns=["time", "station", "x", "level"])


def test_each_run_learns_sets_a_spike_aside_saves_and_plots(tmp_path):
    page = (ROOT / "docs" / "day_to_day.md").read_text()
    script = re.search(r"```py\n(# hourly.py.*?)```", page, re.DOTALL)[1]
    table = gauges(script, hours=8)
    results = []
    for hours in (6, 7, 8):
        table[: hours * len(STATIONS)].to_csv(tmp_path / "gauges.csv", index=False)
        (tmp_path / "forecast.png").unlink(missing_ok=True)
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment(), capture_output=True, text=True
        )
        assert done.returncode == 0 and (tmp_path / "forecast.png").exists(), done.stderr
        results.append(fg.load(tmp_path / "state"))

    assert [result.times.tolist() for result in results] == [[1, 2, 3, 4, 5, 6], [7], [8]]
    assert [result.rejected["value"].tolist() for result in results] == [[], [], [SPIKE]]
    # One reading alone would leave the bias as uncertain as the sensor's 0.05, so it was carried over.
    for name, truth, most in (("rate", RATE, 0.04), ("bias", BIAS, 0.04)):
        draws = results[-1].parameters[name][-1]
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 3.5 * most
