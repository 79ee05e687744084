"""The gradient of a path's log weight in its noise, its `X₀` and the parameters.

Start with `sweeps.py`, which states the step and its adjoint, and then `weight.py`.

shifts        a guide as a shift of the noise's source, which holds for all values of the parameters
operators     a model at one value of the parameters, as the compiled sweeps take it
sweeps        the forward and the backward sweep, over a stretch of steps
observed      the log likelihood and its gradient
parameters    the derivatives by the parameters, from the duals of a backward sweep
fields        the same by a Function among the parameters
weight        all these together, over a whole path, in bounded memory
"""
