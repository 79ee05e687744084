"""What every run shares, whatever its algorithm.

Start with `problem.py`, which checks and discretises what the user gave. `ranks.py` says who takes part, and
`particles.py` shares weighted particles among them, with the pure functions of `weights.py`. `checkpoints.py`
takes a run's steps and stores them, `identity.py` says what a checkpoint was made for, and
`memory_estimates.py` refuses a run that cannot fit. `results.py` and `posterior.py` are what users get back.
`simulation.py` is the simplest run of all. `row_shares.py` gives each member all the particles at some rows.

`driver.py` is the loop of every filter, and `method.py` says what it asks of one. `stored_steps.py` puts a
filter's estimates into a checkpoint, and `old_formats.py` converts what earlier releases stored.

`samples.py` chooses the weighted draws that a result keeps, and `answers.py` takes quantiles and functionals
of them. `same_mesh.py` carries them from a loaded mesh to the model's. `dates.py` writes times as text.

`innovation.py` and `predictions.py` set an observation against its forecast, and `verdict.py` judges a run by
that. `outliers.py` finds the values that are nonsense, and `blow_ups.py` the cause of a run that blew up.
"""
