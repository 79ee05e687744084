"""Filters: the law of the state at each time, given the data so far.

`online.py` and `particle_filter.py` are what users call. They hold a `Method`, exact or localised.

Start with `guided.py`, the paper's Algorithm 1, and `tempering.py`, its Algorithm 2. Both act on the paths in
`window.py`. `exact.py` adds the defaults, with the choices of `tuning.py`, and the `diagnosis.py`.

The localised filter is in `localised.py`. It draws paths by `local_forecast.py` and `local_choices.py`, and
has `patch_weights.py`, `patch_matching.py` and `patch_resampling.py` over the patches of `localisation.py`.

The Gaussian filters are in `kalman.py`, and in `ensemble_kalman.py` with `ensemble_updates.py`. They share
`innovation.py`.
"""
