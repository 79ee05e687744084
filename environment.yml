# What `./run` takes from conda-forge. Firedrake and Python's libraries then come from PyPI: see
# .ci/build-firedrake, which reads the dependencies below, one on each line.
name: fem_guided
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - petsc=3.26.*=real*
  - openmpi=5
  - hdf5=*=mpi_openmpi*
  - gcc
  - gxx
  - gfortran
  - pkg-config
  - pip
