"""A user's `solver_parameters`, as they apply to an assembled matrix that has no form."""

import pkgutil
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import DEFAULT_KSP_PARAMETERS
from firedrake.preconditioners.asm import ASMPatchPC
from firedrake.solving_utils import set_defaults

FACTORISATIONS = ("lu", "cholesky")
_TOLERANCE = 1e-10  # the weights assume exact solves
_WAY_OUT = (
    'Choose an algebraic pc_type, such as "gamg" or "fieldsplit", or firedrake.ASMStarPC, or leave '
    "solver_parameters out for a direct solver"
)


def completed(parameters: Mapping[str, Any] | None, needs_package: bool) -> dict[str, Any]:
    """A user's options, with Firedrake's defaults for what they leave out, but a tighter tolerance.

    PETSc's own factorisations neither pivot nor run in parallel: either `needs_package`. A preconditioner
    that cannot work without a form is refused.
    """
    given = dict(petsctools.flatten_parameters(parameters or {"pc_type": "lu"}))
    defaults = {**DEFAULT_KSP_PARAMETERS, "ksp_rtol": _TOLERANCE}
    options = _without_forms(set_defaults(given, (), ksp_defaults=defaults))
    if options.get("pc_type") in FACTORISATIONS:
        options.setdefault("ksp_type", "preonly")
        if needs_package:
            options.setdefault("pc_factor_mat_solver_type", defaults["pc_factor_mat_solver_type"])
    for prefix in prefixes_of(options, "mg"):
        options[prefix + "pc_mg_levels"] = 1  # there are no matrices on coarser meshes
    return options


def prefixes_of(options: Mapping[str, Any], pc_type: str) -> list[str]:
    """The prefixes of the preconditioners of this type, at any depth."""
    keys = [key for key, value in options.items() if key.endswith("pc_type") and value == pc_type]
    return [key.removesuffix("pc_type") for key in keys]


def with_lu_for_cholesky(options: Mapping[str, Any]) -> dict[str, Any]:
    """For a matrix that is not symmetric, of which PETSc's Cholesky factorisation would read one half."""
    changed = dict(options)
    for prefix in prefixes_of(options, "cholesky"):
        changed[prefix + "pc_type"] = "lu"
        package = prefix + "pc_factor_mat_solver_type"
        if changed.get(package) == "cholmod":
            changed[package] = DEFAULT_KSP_PARAMETERS["pc_factor_mat_solver_type"]
    return changed


def _without_forms(options: dict[str, Any]) -> dict[str, Any]:
    """The matrix is assembled already, so each `AssembledPC` gives way to the preconditioner inside it."""
    if prefixes_of(options, "patch"):
        raise ValueError(f'solver_parameters: the pc_type "patch" needs a form, and has none. {_WAY_OUT}')
    for prefix in prefixes_of(options, "python"):
        name = options.get(prefix + "pc_python_type")
        kind = _python_class(prefix, name)
        if kind is fd.AssembledPC:
            inner = prefix + "assembled_"
            outer = {
                key: value for key, value in options.items() if not key.startswith((inner, prefix + "pc_"))
            }
            own = {
                prefix + key[len(inner) :]: value for key, value in options.items() if key.startswith(inner)
            }
            if own.get(prefix + "pc_type") in FACTORISATIONS:
                package = DEFAULT_KSP_PARAMETERS["pc_factor_mat_solver_type"]
                own.setdefault(prefix + "pc_factor_mat_solver_type", package)
            return _without_forms(own | outer)
        if _needs_a_form(kind):
            raise ValueError(
                f"solver_parameters: the preconditioner {name} needs the form of a matrix, but the matrices "
                f"of a step are sums of assembled ones, and have none. {_WAY_OUT}"
            )
    return options


def _needs_a_form(kind: Any) -> bool:
    """All of Firedrake's preconditioners do, and those derived from them, apart from the ASM family."""
    if not isinstance(kind, type) or issubclass(kind, ASMPatchPC):
        return False
    return any(base.__module__.startswith("firedrake.") for base in kind.__mro__)


def _python_class(prefix: str, name: Any) -> Any:
    try:
        return pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError):
        if ".py" in str(name):  # PETSc also takes the path of a file
            return None
        raise ValueError(
            f"solver_parameters: {prefix}pc_python_type must name a class that can be imported, not {name!r}"
        ) from None
