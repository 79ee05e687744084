"""Results on disk: saved to be loaded again, and as time series for ParaView.

Start with `saving`.

saving      `save` and `load`
details     what each kind of result stores beside its means and variances
fields      Functions, in Firedrake's HDF5
kept        the kept draws of the state, in NumPy's files
draws       a sampler's draws, in ArviZ's NetCDF
folder      a folder that takes its place only once it is whole
paraview    `write_vtk`
"""
