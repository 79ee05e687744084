"""The refusal of constraints and bounds that the steps could not keep."""

import numpy as np

from .stepper import Stepper

_UNMET = 1e-6  # the change that a second correction may make, relative to the state


def check_constraints(stepper: Stepper, t0: float) -> None:
    """By what the model does to an irregular state and to irregular noise."""
    part = stepper.operators.part
    constraints = stepper.operators.constraints
    algebraic = stepper.operators.algebraic_species
    _check_bounds(stepper, t0)
    if part.mass is None:
        return
    space = stepper.space
    irregular = 0.5 + np.cos((space.first_row + np.arange(space.size)) ** 2.0)[:, None] / 4
    stepper.operators.inverse_mass @ irregular  # it refuses a singular M
    if algebraic is None:
        return

    noise = part.root.operator @ (2 + np.cos(np.arange(part.root.operator.shape[1]) ** 2.0))[:, None]
    if part.amplitude is not None:
        values = np.nan_to_num(part.amplitude.term(t0, irregular), nan=1.0)
        noise = part.amplitude.from_points @ (values * (part.amplitude.to_points @ noise))
    noisy = np.flatnonzero(algebraic & (space.squares_by_species(noise) > 0))
    if len(noisy):
        raise ValueError(
            f"component {noisy[0]} has no M, so its equation is a constraint, which cannot have noise. Give "
            "sigma an entry for each component, with 0 for this one"
        )

    if constraints is not None and part.bounds is not None:
        changes = constraints.correction.solve @ (constraints.correction.stiffness @ irregular)
        moved = space.squares_by_species(part.bounds.rows[:, None] * changes) > _UNMET**2 * space.V.dim()
        if moved.any():
            raise ValueError(
                f"component {moved.argmax()} cannot have bounds, since the constraints determine it. Give "
                "bounds a pair for each component, with None for this one"
            )

    if constraints is not None and constraints.hold_drift:
        once = stepper.constrained(t0, irregular)
        changes = space.squares_by_species(stepper.constrained(t0, once) - once)
        if np.any(changes > _UNMET**2 * space.squares_by_species(once)):
            raise ValueError(
                "in a constraint, F depends on a component that the constraints determine. F is explicit, so "
                "the constraint would not be met: move that term to A if it is linear, or use "
                "scheme=fg.schemes.Implicit()"
            )


def _check_bounds(stepper: Stepper, t0: float) -> None:
    bounds, boundary = stepper.operators.part.bounds, stepper.operators.boundary
    if bounds is None or boundary is None:
        return
    values = boundary.values(t0)
    excess = (1 - boundary.free) * (values - bounds.clipped(values[:, None])[:, 0])
    squares = stepper.space.squares_by_species
    if np.any(squares(excess) > _UNMET**2 * squares(values)):
        raise ValueError(f"at time {t0:g} the values of bcs lie outside the bounds")
