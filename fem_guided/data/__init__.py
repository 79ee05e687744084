"""Observations: their values, their times and their likelihoods.

Start with `observations`, which is what a user gives, and then `datum`, which is what the methods see.

observations    `Observations`, and the checks of its arguments
datum           one time's observation, and its log likelihood for a block of particles
noise           the law of each time's values, from `covariances` and `likelihoods`
covariances     the many ways to give a covariance, and their checks
likelihoods/    `Likelihood`, Gaussian noise, the others that come with the package, and mixtures by sensor
merging         several data sets as one
stations        the station of each sensor, which merging keeps
live            numbers that are expressions of Constants, such as a noise that is to be estimated
clock           from dates, durations and numbers to the model's times, and back
export          the way back to pandas and xarray

The package `tables` reads the tables that observations come in. These files make sensors from one:

reading         `read_observations`
measurements    a list of measurements, with their components and variances
arrangement     their cells in the mesh, their rows by time, and the sensors of each time
column_settings a likelihood's settings that are columns of the table
"""
