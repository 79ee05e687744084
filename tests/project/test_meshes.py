import firedrake as fd
import numpy as np
import problems
import pytest


@pytest.mark.parametrize(
    "name, area, boundaries",
    [
        ("l_shape", 3, {1: 6, 2: 2}),
        ("square", 1, {1: 4}),
        ("disc", np.pi, {1: 2 * np.pi}),
        ("channel", 3 - np.pi * 0.18**2, {1: 1, 2: 1, 3: 6, 4: 0.36 * np.pi}),
    ],
)
def test_the_meshes_and_their_boundaries(name, area, boundaries):
    mesh = fd.Mesh(str(problems.ROOT / "meshes" / f"{name}.msh"))
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(area, rel=3e-3)
    assert {j: fd.assemble(1 * fd.ds(j, domain=mesh)) for j in boundaries} == pytest.approx(
        boundaries, rel=3e-3
    )
