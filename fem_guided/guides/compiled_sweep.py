"""`Recursion.adjoint` over many steps in one call.

A member with a few columns of a small mesh would otherwise spend its time in Python, which no number of
members can divide.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..forms.terms import PointTerm
from ..linalg.compiled import nodes_of
from ..runtime.calls import call, scratch
from ..runtime.compiler import address, kernels, padded, tile_width
from ..runtime.libraries import load
from ..stepping.staged import StagedTransition
from ..stepping.step import Step
from .recursion import Recursion

_SOURCE = """
#include <stdint.h>
typedef void Apply(const void *op, const double *x, double *y, int64_t columns, void *work);
typedef struct { const void *spread, *collect; int64_t inputs, outputs, points; } Term;

/* Each step has an offset and then a slope for each term in `fits`, any of which may be null. */
void sweep(Apply *apply, const void *solve, const void *explicit, const Term *terms, int64_t term_count,
           const double *const *fits, int64_t steps, int64_t n, int64_t w, double *Y, double *bases,
           double *added, double *restrict first, double *restrict second, void *work, double weight) {
  for (int64_t k = 0; k < steps; k++, bases += n * w, added += w) {
    apply(solve, Y, bases, w, work);
    apply(explicit, bases, Y, w, work);
    const double *offset = *fits++;
    for (int64_t i = 0; offset && i < n; i++)
      for (int64_t c = 0; c < w; c++) added[c] += weight * offset[i] * bases[i * w + c];
    for (const Term *term = terms; term < terms + term_count; term++) {
      const double *slope = *fits++;
      if (!slope) continue;
      apply(term->spread, bases, first, w, work);
      for (int64_t e = 0; e < term->inputs * term->points * w; e++) second[e] = 0;
      for (int64_t i = 0; i < term->inputs; i++)
        for (int64_t j = 0; j < term->outputs; j++, slope += term->points)
          for (int64_t p = 0; p < term->points; p++)
            for (int64_t c = 0; c < w; c++)
              second[(i * term->points + p) * w + c] += slope[p] * first[(j * term->points + p) * w + c];
      apply(term->collect, second, first, w, work);
      for (int64_t e = 0; e < n * w; e++) Y[e] += weight * first[e];
    }
  }
}
"""


@functools.cache
def _kernel() -> Any:
    sweep = load(_SOURCE).sweep
    pointer = ctypes.c_void_p
    count = ctypes.c_int64
    sweep.argtypes = [*[pointer] * 4, count, pointer, *[count] * 3, *[pointer] * 6, ctypes.c_double]
    sweep.restype = None
    return sweep


def compiled_sweep(
    recursion: Recursion, free: Sequence[Step], Y: np.ndarray, bases: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """It fills `bases`, and returns the last `Y` and what each step adds, as (step, column).

    It is None unless the mesh is whole, and the steps are alike, compiled, and without boundary values.
    """
    drift = recursion.drift
    scheme = free[0].transition
    if not isinstance(scheme, StagedTransition) or scheme.stage_count > 1 or scheme.space.comm.size > 1:
        return None
    terms = [term for term in drift.stepper.terms if isinstance(term, PointTerm) and term.pieces is None]
    if recursion.stepper.operators.boundary is not None or any(
        step.transition is not scheme for step in free
    ):
        return None
    if drift.fits and len(terms) < len(drift.stepper.terms):
        return None
    terms = terms if drift.fits else []
    operators = [operator.T for term in terms for operator in (term.output, term.gather)]
    nodes = nodes_of(scheme.solve.T, scheme.explicit.T, *operators)
    if nodes is None:
        return None
    solve, explicit, *of_terms = nodes
    table = np.array(
        [
            (spread.address, collect.address, len(term.function.inputs), term.function.outputs, term.points)
            for term, spread, collect in zip(terms, of_terms[::2], of_terms[1::2], strict=True)
        ],
        dtype=np.int64,
    )
    fits: list[np.ndarray | None] = []
    for step in free:
        offsets = drift.at(step.time).offsets
        fit = drift.fits.get(step.time)
        fits.append(None if offsets is None else np.ascontiguousarray(offsets[:, 0], float))
        fits += [None] * len(terms) if fit is None else [np.ascontiguousarray(s, float) for s in fit.slopes]
    addresses = np.array([address(array) for array in fits], dtype=np.int64)

    Y = np.array(Y, dtype=float, order="C")
    rows, columns = Y.shape
    added = np.zeros((len(free), columns))
    first, second = np.empty((2, max(max(node.shape) for node in nodes), columns))
    width = tile_width(columns)
    call(
        _kernel(),
        ctypes.cast(kernels(width).apply_block, ctypes.c_void_p),
        solve.address,
        explicit.address,
        address(table),
        len(terms),
        address(addresses),
        len(free),
        rows,
        columns,
        *map(address, (Y, bases, added, first, second)),
        scratch(width * max(sum(map(padded, node.shape)) + node.work for node in nodes)),
        scheme.stages.drift_weights.item(),
    )
    return Y, added
