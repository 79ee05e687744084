"""The localised filter, and the local updates that it shares with the ensemble Kalman filter.

Start with `filter.py`. It takes in an observation in one of two ways. `guided_update.py` draws guided paths
by `guided_forecast.py`, with the guide that `choices.py` picks. `unguided_update.py` follows a
`free_forecast.py`. Both then use `analysis.py`, which resamples and makes the Kalman step.

patches, neighbourhoods                         the patches of the mesh, and the tapers around the sensors
patch_weights, patch_matching, patch_resampling how each patch weighs and resamples, and how they are joined
sparse_guide, sparse_proposal, colours          a guide whose cost grows only as fast as the domain
ensemble_updates                                the Kalman updates of an ensemble
tuner, trials                                   the choice of the radius and of the particles' share
safeguards, inflation, noise_inflation          the settings `outliers` and `inflation`
"""
