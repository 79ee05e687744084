"""What a user writes: the equation `dX = (A X + F(t, X)) dt + Q^½ dW`, the law of `X₀`, and the sensors `L`.

Start at `spde.py`. Nothing here knows about time steps.

spde            `SPDE`, which holds all the parts
drift           a term of `F` that is a function of `(t, x)`
nonlocal_drift  `Nonlocal`, a term of `F` that acts through a kernel
amplitude       `G`, which multiplies the noise
conditions      Dirichlet conditions, which may change in time
covariances     `Matern`, `WhiteNoise`, `Modes` and `SquareRoot`, for `Q` and for `X₀`
initial         `Gaussian`, the law of an unknown `X₀`
sensors         `point_values` and its like, which make `L`
time_series     `TimeSeries`, for data that change in time

The other files turn these into the operators on blocks that the layers above use.

assembler       the way from an `SPDE` to those operators
linear_part     the operators that do not depend on the state, with `M` and the null space
tracing         calls of a user's function with symbols, which notice the numbers that it reads
timed_term      a term that follows a `TimeSeries`
field_terms     the terms by which a Function among the parameters acts outside `F` and `G`
held_values     the values that the Constants had when an operator was made
changes         which Constants and Functions a user has changed between two updates of a filter
"""
