"""Smoothers: the whole path, `X₀` and the parameters, given all the data.

Start with `moves/`, which holds the paper's Algorithms 3, 4 and 5, and then read `chain.py`.

smooth              what users call for MCMC; `settings` holds its arguments
target              the density that a chain samples, at any values of the parameters
chain               a list of moves, made in turn from the first state that `starting` finds
hamiltonian/        chains that move everything at once, along the gradient
trace               what is kept of the states that chains visit
coordinates         the map from parameters with bounds to the real line
unused_parameters   the warning that a parameter changes nothing
smc                 sequential Monte Carlo over the whole path, behind the functions of `particle_smoother`
exact_evidence      the evidence of a linear model; `steady_evidence` is a short cut to it
fitting/            the parameters that maximise the evidence
"""
