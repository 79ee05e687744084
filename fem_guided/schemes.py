"""Ways to step a model in time. Pass one to `SPDE` as `scheme=`.

By default a step takes `F` by the explicit Euler method, and `A` by the θ-method.
"""

from .stepping.schemes.implicit import Implicit
from .stepping.schemes.runge_kutta import RungeKutta

__all__ = ["Implicit", "RungeKutta"]
