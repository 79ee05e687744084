"""Unknown parameters: their priors, and how an ensemble filter learns them as it runs.

Start with `learner.py`, which holds each particle's parameters. `stepping/own_parameters.py` steps them.

priors, fields    the priors of Constants and of Functions, which the samplers use too
kinds             what a filter's priors may say besides: `Drifting` and `Bias`
regression        the update of the parameters by one observation
method            what a filter that learns adds to an `EnsembleMethod`
"""
