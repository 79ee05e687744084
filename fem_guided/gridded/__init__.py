"""Gridded xarray fields onto a mesh, and results back onto a grid or at points.

Start with `reading` or `writing`, which hold what a user calls.

reading        `from_grid` and `observations_from_grid`
writing        `to_xarray`
targets        the grid or the stations that `to_xarray` is given
grid           which coordinates are the mesh's axes, and where the cells are
times          which coordinates tell the times, as for forecasts, and what these are
field          a variable on a grid: its times, and its values at each
interpolation  from a grid's cells to any points
sampling       from a Function to the points of a grid
"""
