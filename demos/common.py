"""What the demos share: their command line, and printing and drawing from one rank."""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_guided as fg

MESHES = Path(__file__).parents[1] / "meshes"
LEADS = fd.COMM_WORLD.rank == 0

fd.PETSc.Options()["options_left"] = 0  # PETSc takes the demos' options for its own
if not LEADS:
    warnings.simplefilter("ignore", fg.InferenceWarning)  # every rank gets the same ones


def parser(description: str | None, mesh_ranks: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
    result.add_argument("--seed", type=int, default=1)
    result.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    if mesh_ranks:
        result.add_argument(
            "--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)"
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


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """In Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        say("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    say()


def spread(values: Any, digits: int = 2) -> str:
    """The mean and the standard deviation."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=len(values) > 1):.{digits}f}"


def gallery(fields: Mapping[str, fd.Function], path: Path, columns: int, size: tuple[float, float]) -> None:
    """Fields side by side, each in a panel of this size."""
    rows = -(-len(fields) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(columns * size[0], rows * size[1]), layout="constrained"
    )
    for ax, (title, field) in zip(axes.flat, fields.items(), strict=False):
        fg.plot.field(field, title=title, ax=ax)
    save(figure, path)


def deviation(variance: fd.Function) -> fd.Function:
    return fd.Function(variance.function_space()).interpolate(fd.sqrt(abs(variance)))


def scores(results: Mapping[str, Any], truth: Sequence[fd.Function]) -> None:
    """Averaged over the times."""
    rows = []
    for name, result in results.items():
        triples = list(zip(result.mean, result.variance, truth, strict=True))
        error = np.mean([fg.scores.relative_error(mean, x) for mean, _, x in triples])
        others = [
            np.mean([score(*t) for t in triples]) for score in (fg.scores.gaussian_crps, fg.scores.coverage)
        ]
        rows.append([name, error, *others])
    table(["", "relative L² error", "CRPS", "coverage of 90 % intervals"], rows)
