"""The equations of `flows.py` for a general `A`, integrated by PETSc TS.

TS holds the primal factor `P = M⁻ᵀ Y`, all its columns in one vector, and solves `Mᵀ dP/dτ = Kᵀ P`. Its
linear solves are block solves, which share the model's factorisation when the two take the same steps. `R`
and `α` are integrals of `P`, summed over the steps that TS accepts.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..runtime import memory
from ..stepping.grid import step_sizes
from ..stepping.operators import Operators
from .flows import Amplitude, Flow, Forcing

_EXPLICIT = ("euler", "rk", "ssp")


class _Adjoint:
    """TS's callbacks. It is also the context of the matrix-free Jacobian and of its exact preconditioner."""

    def __init__(self, operators: Operators, shape: tuple[int, ...]) -> None:
        self.operators = operators
        self.shape = shape
        self.shift = 1.0
        self.mass = operators.space.fast(operators.mass).T
        self.free = 1.0 if operators.boundary is None else operators.boundary.free[:, None]

    def block(self, vector: PETSc.Vec) -> np.ndarray:
        return vector.array_r.reshape(self.shape)

    def residual(self, ts: PETSc.TS, tau: float, P: PETSc.Vec, slope: PETSc.Vec, out: PETSc.Vec) -> None:
        residual = self.mass @ self.block(slope) - self.operators.stiffness.T @ self.block(P)
        out.array[:] = (self.free * residual).ravel()

    def slope(self, ts: PETSc.TS, tau: float, P: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = (self.operators.inverse_mass.T @ (self.operators.stiffness.T @ self.block(P))).ravel()

    def jacobian(
        self, ts: PETSc.TS, tau: float, P: PETSc.Vec, slope: PETSc.Vec, shift: float, *_: PETSc.Mat
    ) -> None:
        self.shift = shift

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = self.shift * (self.mass @ self.block(x)) - self.operators.stiffness.T @ self.block(x)
        y.array[:] = (self.free * image).ravel()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = (self.operators.resolvent(1 / self.shift).T @ self.block(x)).ravel() / self.shift


class _Integrals:
    """`R` and `α`. With the θ-method they are taken at its stage, and otherwise at the midpoint of a step."""

    def __init__(
        self, operators: Operators, P: np.ndarray, end: float, forcing: Forcing, theta: float
    ) -> None:
        self.operators = operators
        self.P = P
        self.end = end
        self.forcing = forcing
        self.theta = theta
        self.tau = 0.0
        self.R = np.zeros((P.shape[1], P.shape[1]))
        self.alpha = np.zeros(P.shape[1])
        self.amplitude: np.ndarray | None = None  # of G, during the model's present step

    def _inflow(self, start: float, h: float) -> np.ndarray:
        """The load that the Dirichlet values make over a step."""
        operators = self.operators
        assert operators.boundary is not None
        before = operators.boundary.values(start)
        change = operators.boundary.values(start + h) - before
        inflow = h * (operators.stiffness @ (before + self.theta * change))
        return inflow - operators.mass @ change if operators.boundary.varies else inflow

    def extend(self, ts: PETSc.TS) -> None:
        """Over the step that TS has just accepted."""
        space = self.operators.space
        P = ts.getSolution().array_r.reshape(self.P.shape).copy()
        h = ts.getTime() - self.tau
        stage = self.theta * P + (1 - self.theta) * self.P
        self.R = self.R + h * self.operators.gram(stage, self.amplitude)
        if self.operators.boundary is not None:
            self.alpha = self.alpha + space.inner(stage, self._inflow(self.end - self.tau - h, h))
        if self.forcing is not None:
            stage_time = self.end - self.tau - self.theta * h
            self.alpha = self.alpha + h * space.inner(stage, self.forcing(stage_time))
        self.P = P
        self.tau = ts.getTime()


def integrate(
    operators: Operators,
    Z: np.ndarray,
    times: np.ndarray,
    forcing: Forcing,
    amplitude: Amplitude,
    parameters: Mapping[str, Any],
    prefix: str,
) -> Iterator[Flow]:
    """The flow at each of `times`, from the last."""
    comm = operators.space.comm
    adjoint = _Adjoint(operators, Z.shape)
    P = operators.inverse_mass.T @ Z
    defaults = {"ts_type": "theta", "snes_type": "ksponly", "ksp_type": "preonly"}
    options = petsctools.OptionsManager({**defaults, **parameters}, prefix)
    state = PETSc.Vec().createWithArray(P.ravel().copy(), (P.size, None), comm=comm)
    ts = PETSc.TS().create(comm)
    jacobian = PETSc.Mat().createPython([state.getSizes()] * 2, adjoint, comm=comm).setUp()
    work = state.duplicate()
    try:
        if options.parameters["ts_type"] in _EXPLICIT:
            ts.setRHSFunction(adjoint.slope, work)
        else:
            ts.setIFunction(adjoint.residual, work)
            ts.setIJacobian(adjoint.jacobian, jacobian)
            ts.getSNES().getKSP().getPC().setType("python")
            ts.getSNES().getKSP().getPC().setPythonContext(adjoint)
        sizes = step_sizes(times)[::-1]
        ts.setType("theta")
        ts.setTheta(operators.theta)
        ts.setTimeStep(max(sizes, default=1.0))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setMaxSteps(2**31 - 1)
        options.set_from_options(ts)
        longest = ts.getTimeStep()
        theta = ts.getTheta() if ts.getType() in ("theta", "beuler", "cn") else 0.5
        integrals = _Integrals(operators, P, times[-1], forcing, theta)
        ts.setPostStep(integrals.extend)
        yield Flow(Z, 1.0, integrals.R, integrals.alpha)
        for time, dt in zip(times[-2::-1], sizes, strict=True):
            integrals.amplitude = None if amplitude is None else amplitude(time)
            ts.setMaxTime(ts.getTime() + dt)
            ts.setTimeStep(dt / np.ceil(dt / longest - 1e-6))
            with options.inserted_options():
                ts.solve(state)
            if ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_TIME:
                raise RuntimeError(
                    f"PETSc TS stopped short in the guide, with reason {ts.getConvergedReason()}"
                )
            Y = (adjoint.free * (adjoint.mass @ integrals.P)).astype(operators.space.guide_type, copy=False)
            yield Flow(Y, 1.0, integrals.R, integrals.alpha)
    finally:
        for item in (ts, jacobian, state, work):
            item.destroy()
    memory.release(comm, len(Z))
