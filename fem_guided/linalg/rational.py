"""Fractional powers as sums of resolvents."""

import warnings
from functools import lru_cache

import numpy as np
from scipy.interpolate import AAA


@lru_cache(maxsize=256)
def inverse_power(power: float, top: float, tolerance: float) -> tuple[float, np.ndarray, np.ndarray]:
    """`c`, `weights` and positive `shifts` with `x^(−power) ≈ c + Σ weights / (x + shifts)` on [1, top].

    The relative error is at most `tolerance`, checked at 2,000 points; `0 < power < 1`. The AAA algorithm
    places the poles, and least squares in the relative error finds the weights.
    """
    x = np.geomspace(1, top, 2000)
    for poles in range(1, 60):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # it is stopped before it converges
            # In 1/x the function is largest where the points are dense, which AAA resolves best.
            found = AAA(1 / x[::4], x[::4] ** -power, rtol=0, max_terms=poles + 1, clean_up=False).poles()
        negative_real = (found.real < 0) & (abs(found.imag) <= 1e-8 * abs(found))
        shifts = -1 / found.real[negative_real]
        basis = np.column_stack([np.ones_like(x), 1 / (x[:, None] + shifts)]) * x[:, None] ** power
        scale = basis.max(axis=0)
        weights = np.linalg.lstsq(basis / scale, np.ones_like(x))[0] / scale
        if abs(basis @ weights - 1).max() <= tolerance:
            return weights[0], weights[1:], shifts
    raise ValueError(f"no rational approximation reaches tolerance={tolerance:g} on this mesh; raise it")
