"""A term of `F` that couples distant points through a kernel."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl

from ..fem.kernel_matrix import KernelMatrix
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.pointwise import Pointwise, terminals
from ..forms.terms import KernelTerm, Term, at_nodes
from ..runtime import checks
from .tracing import Reads, StateSymbol, Symbol, watching

_STAY_IN_UFL = (
    "A kernel and its activation are called once, with symbols: use UFL's functions on them, such as fd.exp, "
    "and fd.conditional in place of `if`. For anything else write F as a function of (t, x)."
)


class Nonlocal:
    """A drift that acts through a kernel, as in a neural field.

    The drift is `F(x)(ξ) = ∫ kernel(ξ − ξ′) activation(x(ξ′)) dξ′`, by quadrature at the nodes.

    Parameters
    ----------
    V : function space
        The space of the state.
    kernel : callable
        Takes the signed offset, a scalar in 1D and otherwise a vector. On a periodic mesh the offset is that
        of the nearest image.
    activation : callable, optional
        Takes the state and returns a scalar. By default it is the state itself.
    component : int, optional
        The component that is driven, on a vector or mixed space.
    stationary : bool, default True
        With False the kernel takes the two points, `kernel(ξ, ξ′)`.
    tolerance : float, default 1e-6
        The error allowed in the kernel, relative to its largest value.

    Notes
    -----
    Both functions are called once, with symbols, and return UFL expressions, which may hold Constants. The
    kernel must be finite, at offset 0 too. The activation cannot hold a gradient. Neither may read the
    numbers of its argument or of a parameter, as `float` and `fd.assemble` do.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> F = fg.Nonlocal(V, kernel=lambda r: fd.exp(-(r**2)), activation=fd.tanh)
    >>> model = fg.SPDE(V, F=F, Q=fg.Matern(V, 1.0, 2.0))
    """

    def __init__(
        self,
        V: Any,
        kernel: Callable[..., Any],
        activation: Callable[[Any], Any] | None = None,
        *,
        component: int | None = None,
        stationary: bool = True,
        tolerance: float = 1e-6,
    ) -> None:
        space = Space(V)
        self.V = V
        self._component = space.component(component)
        self._stationary = stationary
        self._tolerance = checks.fraction("tolerance", tolerance, one=False)
        self._space = space
        self._kernel_function = kernel
        self._activation_function = activation
        self._trace()

    def _trace(self) -> None:
        space = self._space
        reads = Reads()

        # Symbols for the kernel's arguments: the offset, or the two points.
        dimension = space.mesh.geometric_dimension
        self._symbols = [Symbol(np.zeros(dimension)) for _ in range(1 if self._stationary else 2)]
        arguments = [symbol[0] if dimension == 1 else symbol for symbol in self._symbols]
        weight = _traced("kernel", self._kernel_function, arguments, reads)
        if reads.include(*self._symbols):
            raise ValueError(f"the kernel computes with its argument outside UFL. {_STAY_IN_UFL}")

        symbol = StateSymbol(self.V)
        state = symbol.function
        if self._activation_function is not None:
            response = symbol.substituted(_traced("activation", self._activation_function, [state], reads))
            if symbol.is_among(reads):
                raise ValueError(f"the activation computes with the state outside UFL. {_STAY_IN_UFL}")
        elif state.ufl_shape:
            response = state[self._component]
        else:
            response = state
        if weight.ufl_shape or response.ufl_shape:
            raise ValueError("a kernel and its activation must return scalars")

        try:
            self._kernel = Pointwise(weight, self._symbols)
            self._activation = Pointwise(response, [state])
            at_nodes(space, self._activation, self._component)  # raises if the nodal values are not enough
        except NotPointwise as error:
            raise ValueError(f"a kernel or its activation cannot hold {error}") from None
        if self._kernel.fields:
            raise ValueError("a kernel may depend on its arguments and on Constants only")
        self.depends_on = terminals(weight, response)
        reads.remember()
        self._reads = reads

    def update(self) -> None:
        """Calls both functions again if numbers that they read have changed, for the package's own use."""
        if self._reads.changed(self._space.comm):
            self._trace()

    def check_parameters(self, parameters: Mapping[str, Any]) -> None:
        """Refuses parameters that the functions made numbers of, for the package's own use."""
        for name, constant in parameters.items():
            if self._reads.include(constant):
                raise ValueError(
                    f"a kernel or its activation makes a number of the parameter {name!r}, which would then "
                    "never change: use the Constant itself, with UFL's functions such as fd.exp"
                )

    def assemble(self, space: Space, lumped: bool, quadrature_degree: int | None) -> Term:
        """The term on blocks, for the package's own use. Its quadrature is always at the nodes."""
        matrix = KernelMatrix(
            space.nodal, self._component, self._kernel_values, self._stationary, self._tolerance
        )
        return KernelTerm(space, self._component, self._activation, matrix, self._kernel.depends_on)

    def _kernel_values(self, *arguments: np.ndarray) -> np.ndarray:
        """The kernel at many offsets, or pairs of points. Each argument has the shape (point, axis)."""
        rows = [np.zeros(0)]
        for entry in self._kernel.inputs:
            argument = arguments[self._symbols.index(entry.field)]
            (axis,) = entry.component
            rows.append(argument[:, axis])
        inputs = np.concatenate(rows)[:, None]
        return self._kernel(inputs, len(arguments[0]), None, self._kernel.constants())[:, 0]


def _traced(name: str, function: Callable[..., Any], arguments: list[Any], reads: Reads) -> Any:
    try:
        with watching(reads):
            return ufl.as_ufl(function(*arguments))
    except Exception as error:
        error.add_note(f"This was in the {name} of a Nonlocal. {_STAY_IN_UFL}")
        raise
