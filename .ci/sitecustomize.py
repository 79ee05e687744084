"""Keep Open MPI to shared memory when all ranks are on one machine.

`build-firedrake` copies this into the environment from conda-forge, where Python runs it at every start.
That Open MPI would otherwise spend seconds looking for networks, and warn about those it cannot use. Only
a rank can tell how many machines its job has, so `run` cannot make this choice.
"""

import os

SHARED_MEMORY = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,sm"}
CHOSEN_HERE = "FEM_GUIDED_SHARED_MEMORY"  # tells an inherited choice of this file from the user's own


def is_on_one_machine() -> bool:
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return os.environ["OMPI_COMM_WORLD_SIZE"] == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    return not {"PMIX_RANK", "PMI_RANK"} & set(os.environ)  # other launchers, such as srun, set these


if os.environ.pop(CHOSEN_HERE, None):
    for name, value in SHARED_MEMORY.items():
        if os.environ.get(name) == value:
            del os.environ[name]
if is_on_one_machine() and not {*SHARED_MEMORY, "OMPI_MCA_mtl"} & set(os.environ):
    os.environ.update({**SHARED_MEMORY, CHOSEN_HERE: "1"})
