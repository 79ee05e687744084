"""Hamiltonian moves of the noise, `X₀` and the parameters together.

Start with `trajectory.py`, the move itself, and then `chains.py`, which makes it again and again.

trajectory      the split integrator, and the Metropolis step at its end
density         the target and its gradient, with the parameters on the real line
unconstrained   the map from the real line to each prior's support
tuning          the step size, the length and the metric, as burn-in finds them
chains          a member's chains, which share one guide
"""
