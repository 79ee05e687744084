"""The refusal of constraints that the steps could not keep."""

import numpy as np

from .stepper import Stepper

_UNMET = 1e-6  # the change that a second correction may make, relative to the state


def check_constraints(stepper: Stepper, t0: float) -> None:
    """By what the model does to an irregular state and to irregular noise."""
    part = stepper.operators.part
    constraints = stepper.operators.constraints
    if part.mass is None:
        return
    space = stepper.space
    irregular = 0.5 + np.cos((space.first_row + np.arange(space.size)) ** 2.0)[:, None] / 4
    stepper.operators.inverse_mass @ irregular  # it refuses a singular M
    if constraints is None:
        return

    noise = part.root.operator @ (2 + np.cos(np.arange(part.root.operator.shape[1]) ** 2.0))[:, None]
    if part.amplitude is not None:
        values = np.nan_to_num(part.amplitude.term(t0, irregular), nan=1.0)
        noise = part.amplitude.from_points @ (values * (part.amplitude.to_points @ noise))
    noisy = np.flatnonzero(constraints.whole_species & (space.squares_by_species(noise) > 0))
    if len(noisy):
        raise ValueError(
            f"component {noisy[0]} has no M, so its equation is a constraint, which cannot have noise. Give "
            "sigma an entry for each component, with 0 for this one"
        )

    if constraints.hold_drift:
        once = stepper.constrained(t0, irregular)
        changes = space.squares_by_species(stepper.constrained(t0, once) - once)
        if np.any(changes > _UNMET**2 * space.squares_by_species(once)):
            raise ValueError(
                "in a constraint, F depends on a component that the constraints determine. F is explicit, so "
                "the constraint would not be met: move that term to A if it is linear"
            )
