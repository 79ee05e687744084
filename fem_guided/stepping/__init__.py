"""Time steps, on blocks of particles. Nothing here knows of observations or of guides.

Start with `schemes`, which states the form of a step, and then `advance`, the time loop.

schemes         the linear part of a step, for each step size
steps           a step, and the conditioning that a guide may put on it
advance         the one time loop of simulation, filters and smoothers
compiled_loop   the same loop in C, where every operator is compiled
compiled_terms  the drift, for that loop
stepper         a model at fixed parameter values: its schemes, noise and drift
start           the law of `X₀`
noise           the driving noise, and its pCN proposal
grid            time grids
"""
