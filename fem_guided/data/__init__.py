"""Observations: their values, their likelihoods, and the tables that they come in.

Start with `observations`, which is what a user gives, and then `datum`, which is what the methods see.

observations    `Observations`, and the checks of its arguments
datum           one time's observation, and its log likelihood for a block of particles
noise           the law of each time's values, from `covariances` and `likelihoods`
covariances     the many ways to give a covariance, and their checks
likelihoods/    `Likelihood`, those that come with the package, and mixtures by sensor
merging         several data sets as one
stations        the station of each sensor, which merging keeps
live            numbers that are expressions of Constants, such as a noise that is to be estimated
tables          times and values, from a text file or a pandas object
labelled        times and values, from an xarray object
packing         fill values and packed values, under the CF conventions
row_numbers     telling row numbers from times
export          the way back to pandas and xarray
clock           from dates, durations and numbers to the model's times, and back; with `origins` and `units`

`tables` reads a file in four stages:

text            from bytes to rows of cells; with `workbooks` for Excel and Parquet
structure       the delimiter, the header and the rows of data
layout          which column holds the times, and which each sensor
cells           from cells to numbers and dates

`reading` has `read_observations`, which makes the sensors too. It shares those stages, and goes on:

heading         the header of a file, by the names in it
sampling        an xarray object, flattened
sheet           any of these sources as named columns
roles           which column holds what
time_columns    which columns make up the time; with `zones` for time zones that stand apart
quantities      the units in a heading
leftovers       the columns without a role, which must not change the meaning
positions       coordinates, and tables of stations
measurements    a list of measurements, from a long or a wide table
variables       their components and variances
placement       their cells in the mesh
arrangement     their rows by time, and the sensors of each time
column_settings a likelihood's settings that are columns of the table
"""
