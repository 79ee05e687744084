"""The reader of tables. It knows neither meshes nor the model's time, and refuses what is ambiguous.

Start with `sources`, which turns any source into a `Sheet` of named columns.

sources       a sheet from a file, or from a pandas or xarray object
files         from a file to its text
rows          from a text to its rows, whose cells pandas parses
heading       where the table is in a text, and which row is its header
labelled      xarray objects as tables
sheet         the columns, as numbers or names

These files then find what the columns mean:

columns       which column holds what, for `read_observations`
wide          the same for sensors that the user has made, for `Observations.from_csv` and its like
roles         the role that a column's name spells
time_columns  which columns make up the time
time_parts    which part of the time each of them holds
times         the times of the rows, from those columns and their time zones
positions     coordinates, and tables of stations
qualifiers    units in a heading, and other columns that change what the values mean

All of them rest on these:

cells         numbers and dates, as people write them
names         how names are compared
calendars     units of time and single dates, in any calendar
cf            the CF conventions, which grids follow too
"""
