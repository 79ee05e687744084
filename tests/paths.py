"""Guided paths through all the observations, with no inference on top."""

import numpy as np

from fem_guided.data.observations import each_datum
from fem_guided.guides import intervals
from fem_guided.guides.proposal import Proposal
from fem_guided.runtime.random import Stream
from fem_guided.stepping.start import Start
from fem_guided.stepping.stepper import Stepper


def whole_paths(model, data, x0, dt, guide, count=20, stepper=None, **options):
    stepper, labels, stream = stepper or Stepper(model), np.arange(count), Stream("paths")
    start, path = Start(x0, stepper), intervals.cut(0.0, each_datum(data, model.V, 0.0), dt, np.zeros(0))
    proposal = Proposal(stepper, start, path, guide, **options)
    noise = stepper.source.draw(stream, labels, range(proposal.offsets[-1]))
    return proposal.run(start.base_states(stream, labels).T, start.noise(stream, labels), noise)
