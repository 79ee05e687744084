"""What a user writes: the equation `dX = (A X + F(t, X)) dt + Q^½ dW`, the law of `X₀`, and the sensors `L`.

Start at `spde.py`. Nothing here knows about time steps.

spde            `SPDE`, which holds all the parts
drift           a term of `F` that is written in UFL
nonlocal_drift  `Nonlocal`, a term of `F` that acts through a kernel
amplitude       `G`, which multiplies the noise
mass            `M`, and null spaces
conditions      Dirichlet conditions, which may change in time
time_series     `TimeSeries`; `timed_term` makes a term follow one, and average it up to the `step_ends`
covariances     `Matern`, `WhiteNoise`, `Modes` and `SquareRoot`, for `Q` and for `X₀`
initial         `Gaussian`, the law of an unknown `X₀`
sensors         `point_values` and its like, which make `L`
geography       from longitudes and latitudes to points of a mesh
inputs          which Constants and Functions have changed between two updates of a filter
assembler       the way out: from an `SPDE` to the operators on blocks that the layers above use
"""
