"""The kernels, and the mathematics, take PETSc's numbers to be real and of double precision."""

import numpy as np
from numpy.typing import DTypeLike


def require_real_doubles(scalar_type: DTypeLike) -> None:
    scalars = np.dtype(scalar_type)
    if scalars == np.float64:
        return
    build = "a complex build" if scalars.kind == "c" else "a build in another precision"
    raise ImportError(
        f"fem_guided needs real scalars of double precision, and this PETSc is {build} ({scalars}). Use a "
        "Firedrake whose PETSc was configured with --with-scalar-type=real --with-precision=double"
    )
