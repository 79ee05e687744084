"""The gradient of a path's log weight in its noise, its `X₀` and the parameters.

Start with `weight.py`, which sweeps a whole path in bounded memory with the loops of `stepping/sweeps.py`.

observed      the log likelihood and its gradient
parameters    the derivatives by the parameters, from the duals of a backward sweep
fields        the same by a Function among the parameters
"""
