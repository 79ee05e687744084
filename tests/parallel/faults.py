"""A user's likelihood raises on the last rank alone, in the middle of a run."""

import sys

import preload  # noqa: F401

# isort: split
import firedrake as fd
import problems

import fem_guided as fg

ensemble = fd.Ensemble(fd.COMM_WORLD, int(sys.argv[1]))
model, data, x0 = problems.stored(ensemble.comm)


def broken_likelihood(values, predicted):
    if fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1 and values[0] > 0.3:
        raise KeyError("no such sensor")
    return -((values - predicted) ** 2)


data = fg.Observations(data.times, data.values, data.L, 0.5, likelihood=broken_likelihood)
fg.particle_filter(model, data, x0, dt=0.1, particles=8, seed=1, ensemble=ensemble)
