"""Smoothers: the whole path, `X₀` and the parameters, given all the data.

Start with `moves/`, which holds the paper's Algorithms 3, 4 and 5. `chain.py` applies a list of moves to the
state in `target.py`, from the first state that `starting.py` finds, and `smooth.py` is what users call.
`fields.py` has the Functions among the parameters, and `kept.py` the draws that a posterior keeps.
`adaptation.py` and `random_walks.py` tune the moves during burn-in. `smc.py` is sequential Monte Carlo over
the whole path, behind the two functions of `particle_smoother.py`, and `collapse.py` says when it has failed.
`exact_evidence.py` replaces it for linear models, with a short cut in `steady_evidence.py`, and `fitting/`
maximises either.
"""
