from firedrake.petsc import PETSc

PETSc.Options()["options_left"] = 0  # PETSc takes pytest's arguments for its own
