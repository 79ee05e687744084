"""Filters: the law of the state at each time, given the data so far.

Start with `guided.py`, the paper's Algorithm 1, and `tempering.py`, its Algorithm 2. Both act on the paths in
`window.py`. `online.py` and `particle_filter.py` are what users call. `diagnosis.py` says when not to trust
the result, from `standard_errors.py` and `predictions.py`. The Gaussian filters, for comparison
and for linear models, are in `kalman.py` and `ensemble_kalman.py`, and share `innovation.py`.
"""
