"""A further move for the parameters of the likelihood, such as the sensors' noise.

While the guide is fixed, the path's distance from the data is fixed too. With `n` values, a trajectory of any
length can then change the sensors' noise by a share of only `1/√n`. So these parameters also take a random
step under a guide that follows them. The driving noise is held, and the residuals scale with the parameters.
"""

import math

import numpy as np

from ...gradients.weight import PathInputs, PathNoise, PathWeight
from ...guides.proposal import reread
from ..target import TargetDensity
from .density import ChainPosition, Density
from .groups import Group

_SCALE = 2.4  # of a random walk in one dimension, in standard deviations
_NUDGE = 1e-6  # of a prior's width


def in_likelihood(target: TargetDensity) -> np.ndarray:
    """For each parameter, whether it changes the observations' laws."""
    present = target.priors.present_values
    found = []
    for name, nudged in target.priors.named(present + _NUDGE * target.priors.widths).items():
        intervals = target.problem.intervals
        with target.problem.stepper.assembler.assigned({name: nudged}):
            found.append(reread(intervals) is not intervals)
    return np.array(found, dtype=bool)


def step_in_likelihood(
    density: Density, group: Group, position: ChainPosition, moved: np.ndarray, generator: np.random.Generator
) -> ChainPosition | None:
    """A Metropolis step in the parameters that `moved` marks, which the others follow as they are
    correlated. It is None if it is rejected."""
    root = group.metric.root
    directions, _ = np.linalg.qr(root[moved].T)
    normals = generator.standard_normal(moved.sum())
    free = position.free + _SCALE / math.sqrt(moved.sum()) * root @ directions @ normals
    log_prior, _ = density.coordinates.log_prior(free)
    if log_prior == -math.inf or density.target.priors.are_absurd(density.coordinates.values(free)):
        return None
    try:
        noise, old_log_weight = _under_own_guide(density, group, position)
        weight, inputs = _own_guide(density, group, ChainPosition(noise, free))
    except (np.linalg.LinAlgError, OverflowError):
        return None
    (new,) = weight.weigh([inputs], gradient=False)
    log_ratio = new.log_weight + log_prior - old_log_weight - density.coordinates.log_prior(position.free)[0]
    if not math.log1p(-generator.random()) < log_ratio < math.inf:
        return None
    return ChainPosition(weight.translated(inputs, group.fitted.weight), free)


def _own_guide(density: Density, group: Group, position: ChainPosition) -> tuple[PathWeight, PathInputs]:
    """The weight under the group's fit, solved for the position's parameters, and the path's inputs."""
    values = density.coordinates.values(position.free)
    fields = position.noise.fields
    weight = group.fitted.solved_at(density.target, values, fields).weight
    return weight, PathInputs(position.noise, density.model(position.free, fields))


def _under_own_guide(density: Density, group: Group, position: ChainPosition) -> tuple[PathNoise, float]:
    """The noise that gives the same path under that guide, and the log weight there."""
    weight, inputs = _own_guide(density, group, position)
    noise = group.fitted.weight.translated(inputs, weight)
    (weighed,) = weight.weigh([PathInputs(noise, inputs.model)], gradient=False)
    return noise, weighed.log_weight
