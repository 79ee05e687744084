"""What the studies and benchmarks share: their command line, and printing and drawing from one rank."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import fem_guided as fg

FIRST_RANK = fd.COMM_WORLD.rank == 0

fd.PETSc.Options()["options_left"] = 0  # PETSc takes our options for its own
if not FIRST_RANK:
    warnings.simplefilter("ignore", fg.InferenceWarning)  # every rank gets the same ones


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
    result.add_argument("--seed", type=int, default=1)
    result.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    return result


def arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Options with one dash, such as -log_view, are PETSc's."""
    options, rest = parser.parse_known_args()
    if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def say(*text: Any) -> None:
    if FIRST_RANK:
        print(*text, flush=True)


def save(figure: Any, path: Path) -> None:
    if FIRST_RANK:
        figure.savefig(path, dpi=110)
        say(f"wrote {path}")


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """In Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        say("| " + " | ".join(cells) + " |")
    say()


def spread(values: Any, digits: int = 2) -> str:
    """The mean and the standard deviation."""
    deviation = np.std(values, ddof=1) if len(values) > 1 else np.std(values)
    return f"{np.mean(values):.{digits}f} ± {deviation:.{digits}f}"
