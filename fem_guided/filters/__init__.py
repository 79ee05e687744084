"""Filters give the law of the state at each time, given the data so far.

Each filter is a `Method`, which `runs/driver.py` takes through the data. `runs/method.py` shows how to write
a new one.

Users call `particle_filter.py`, or `online.py` as the data arrive. Both make either the exact filter, which
is here, or the one in `localised/`. The Gaussian filters are in `kalman/`.

For the exact filter, start with `guided.py`, the paper's Algorithm 1, and `tempering.py`, its Algorithm 2.
Both act on the paths in `window.py`. `exact.py` adds the defaults, with the choices of `tuning.py`, and the
checks of `diagnosis.py` and `standard_errors.py`.
"""
