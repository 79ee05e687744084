"""Hamiltonian moves of the noise, `X₀` and the parameters together.

Start with `trajectory.py`, the move itself, and then `chains.py`, which makes it again and again.

trajectory      the split integrator, and the Metropolis step at its end
density         the target and its gradient
bounds          the parameters' coordinates, and the walls that they bounce off
tuning          the step size, the length and the metric, as burn-in finds them
likelihood_move a further step in parameters such as the sensors' noise
groups          chains that have met, and share a guide and a metric
chains          a member's chains
"""
