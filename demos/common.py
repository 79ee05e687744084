"""What the demos share: their command line, printing from one rank, and the paper's experiments."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import fem_guided as fg

DATA = Path(__file__).parent / "data"
MESHES = Path(__file__).parents[1] / "meshes"
DELTAS = {"waves": 0.5, "turing": 0.0}
LEADS = fd.COMM_WORLD.rank == 0

fd.PETSc.Options()["options_left"] = 0  # PETSc takes the demos' options for its own
if not LEADS:
    warnings.simplefilter("ignore", fg.InferenceWarning)  # every rank gets the same ones


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
    result.add_argument("--seed", type=int, default=1)
    result.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    result.add_argument(
        "--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest form the ensemble (1)"
    )
    return result


def arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Options with one dash, such as -log_view, are PETSc's."""
    options, rest = parser.parse_known_args()
    if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def say(*text: Any) -> None:
    if LEADS:
        print(*text, flush=True)


def save(figure: Any, path: Path) -> None:
    if LEADS:
        figure.savefig(path, dpi=110)
        say(f"wrote {path}")


def difference(estimates: Sequence[fd.Function], truth: Sequence[fd.Function]) -> list[fd.Function]:
    return [fd.Function(x.function_space()).assign(x - y) for x, y in zip(estimates, truth, strict=True)]


def amari(case: str = "waves", **options: Any) -> fg.SPDE:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ResolutionWarning)  # the paper's model is the one on its own grid
        return fg.models.amari(delta=options.pop("delta", DELTAS[case]), **options)


def amari_data(model: fg.SPDE, path: Path) -> fg.Observations:
    try:
        return fg.Observations.from_csv(path, fg.models.amari_sensors(model.V), covariance=0.01)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}" if LEADS else 1)


def amari_truth(model: fg.SPDE, observations: Path) -> tuple[np.ndarray, list[fd.Function]] | None:
    """The times and fields in NAME_truth.csv, if it lies beside NAME_observations.csv."""
    path = observations.with_name(observations.name.replace("observations", "truth"))
    if path == observations or not path.exists():
        return None
    table = np.genfromtxt(path, delimiter=",")
    x = fd.Function(model.V).interpolate(fd.SpatialCoordinate(model.V.mesh())[0]).dat.data_ro
    fields = [fd.Function(model.V) for _ in table[1:]]
    for field, row in zip(fields, table[1:], strict=True):
        field.dat.data[:] = np.interp(x, table[0, 1:], row[1:], period=20 * np.pi)
    return table[1:, 0], fields


def amari_experiment(
    model: fg.SPDE, observations: Path | None, count: int | None, seed: int
) -> tuple[fg.Observations, np.ndarray, list[fd.Function] | None]:
    """The first observations of a file or of a simulation, times for pictures, and the truth then, if it is known."""
    if observations is None:
        times, frames = np.arange(1.0, (count or 20) + 1), np.arange(1, 10 * (count or 20) + 1) / 10
        sensors = fg.models.amari_sensors(model.V)
        truth, data = fg.simulate(model, 0.0, times, sensors, 0.01, dt=0.02, seed=seed, extra_times=frames)
        return data, frames, truth.extra
    data = amari_data(model, observations)[:count]
    if known := amari_truth(model, observations):
        covered = int((known[0] <= data.times[-1]).sum())
        return data, known[0][:covered], known[1][:covered]
    return data, np.linspace(0, data.times[-1], 10 * len(data) + 1)[1:], None


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """In Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        say("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    say()
