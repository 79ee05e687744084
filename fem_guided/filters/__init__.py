"""Filters: the law of the state at each time, given the data so far.

`online.py` and `particle_filter.py` are what users call. They hold a `Method`, exact or localised.

Start with `guided.py`, the paper's Algorithm 1, and `tempering.py`, its Algorithm 2. Both act on the paths in
`window.py`. `exact.py` adds the defaults, with the choices of `tuning.py`, and the `diagnosis.py`.

The localised filter is in `localised.py`. It takes in an observation by `guided_update.py`, which draws paths
by `local_forecast.py` and `local_choices.py`, or by `unguided_update.py`, after a `free_forecast.py`. Both
use `local_analysis.py`, with `patch_weights.py`, `patch_matching.py` and `patch_resampling.py` over the
patches of `localisation.py`. `tuner.py` chooses the radius and the particles' share, from `trials.py`.

`safeguards.py` holds the settings `outliers` and `inflation` for all the filters that have them. The second
is made of `inflation.py` and `noise_factor.py`.

The Gaussian filters are in `kalman.py`, and in `ensemble_kalman.py` with `ensemble_updates.py`. They share
`innovation.py`.
"""
