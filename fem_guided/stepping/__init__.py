"""Time steps, on blocks of particles. Nothing here knows of observations or of how a guide is made.

Start with `transition.py`, which states the form of every step, and then read `time_loop.py`.

transition      what a step of one size offers: its load, its noise, its end, its tangent and its adjoint
staged          the transitions that take `F` explicitly, in Python and packed for C
operators       a model that is discretised in space, and the default scheme
constraints     what a singular `M` changes in the operators; `well_posed` refuses what they cannot keep
stepper         a model at fixed parameter values: its operators, its noise and its drift
step            a transition at one time
conditioning    what a guide does to a step; `shifts` has it in the form that the sweeps take
time_loop       the time loop for blocks of particles; `compiled_loop` calls the same loop in C
sweeps          the loops forwards and backwards that give the gradient of one path's weight
compiled_terms  `F` and `G`, packed for C
start           the law of `X₀`
noise           the driving noise, and its pCN proposal
grid            time grids
footprint       the memory of the operators
"""
