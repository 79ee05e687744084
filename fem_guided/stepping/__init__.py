"""Time steps, on blocks of particles. Nothing here knows of observations or of guides.

Start with `scheme`, which states the form of a step, and then `advance`, the time loop.

scheme          the linear part of a step
schemes         the θ-method or the exponential, for each step size
constraints     what a singular `M` changes in them; `well_posed` refuses what they cannot keep
multiplier      the product of `G` and the noise
steps           a step, and the conditioning that a guide may put on it; `local_conditioning` has a sparse one
advance         the one time loop of simulation, filters and smoothers
compiled_loop   the same loop in C, where every operator is compiled
compiled_terms  the drift, for that loop; `terms_in_time` has it for each step
stepper         a model at fixed parameter values: its schemes, noise and drift
start           the law of `X₀`
noise           the driving noise, and its pCN proposal
grid            time grids
footprint       the memory of the operators
"""
