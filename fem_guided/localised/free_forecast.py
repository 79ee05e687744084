"""An ensemble's unguided paths over one interval."""

import numpy as np

from ..guides.free import FreePath
from ..guides.intervals import Interval
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runtime.parallel import total
from .noise_inflation import NoiseInflation

_RUNAWAY = 1e4  # times the lower quartile of the members' norms


def free_forecast(
    setup: Setup,
    particles: Particles,
    number: int,
    interval: Interval,
    x: np.ndarray,
    noise: NoiseInflation,
    *,
    centred: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Run this member's states `x` (row, particle) without a guide, up to the observation with this number.

    It returns their states (time, row, particle) at the extra times and at the end, and the log weights that
    all the particles have gained. Those that blow up lose their weight, and so do those that have begun to:
    one would swamp the covariance. Noise that is `centred` sums to zero over the particles. That leaves their
    covariance as it is, and takes the sampling error out of their mean.
    """
    path = FreePath(setup.stepper, setup.start if number == 0 else None, interval)
    stream = setup.stream.child(number)
    if centred:
        path.centre(stream, particles.labels, particles.members)
    states = np.empty((len(interval.extra_steps) + 1, path.rows, x.shape[1]))
    own_logs = np.empty(x.shape[1])
    for rows in particles.chunks(path.noise_bytes + 8 * len(x) * (1 + 3 * len(states))):
        states[..., rows], own_logs[rows] = path.run(x[:, rows], stream, particles.labels[rows], noise.scale)
    logs = particles.gather(own_logs)
    sizes = particles.gather(total(setup.space.comm, np.einsum("ip,ip->p", states[-1], states[-1])))
    alive = np.isfinite(particles.log_weights + logs)
    typical = np.quantile(sizes[alive], 0.25) if alive.any() else 0
    if typical > 0:
        logs[sizes > _RUNAWAY**2 * typical] = -np.inf
        states[..., np.isinf(logs[particles.labels])] = 0
    setup.ranks.check_survivors(particles.log_weights, particles.log_weights + logs, interval.end)
    noise.back_off_after(logs[np.isfinite(particles.log_weights)])
    return states, logs
