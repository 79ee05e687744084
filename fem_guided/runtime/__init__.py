"""What every layer stands on. Nothing here knows of SPDEs.

Start with `random`: its named streams are why a run does not depend on the number of ranks.

random      random numbers named by what they are for
parallel    sums over ranks, and errors that are raised on every rank
checks      checks of a user's arguments
store       a checkpoint's folder, which is replaced atomically
manifest    the JSON file at the head of everything that is stored
memory      the refusal of a run that cannot fit
compiler    the kernels in `c/`
calls       their working memory, and their calls back to Python
team        ensemble members that divide a piece of work; `shared_memory` holds its result once
libraries   the C compiler, and the cache of what it has compiled
scalars     the refusal of a PETSc whose numbers are not real doubles
events      PETSc's log events
progress    progress bars
slow        the warning that a part of a model takes a slow path
optional    imports of optional packages
"""

from firedrake.petsc import PETSc

from .scalars import require_real_doubles

require_real_doubles(PETSc.ScalarType)
