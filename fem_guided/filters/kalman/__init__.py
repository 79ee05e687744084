"""The Kalman family.

`dense.py` carries a Gaussian law with its whole covariance through the model's steps. `filter.py` makes the
exact and the unscented filter of that, and the smoother, and `functions.py` has what users call.
`ensemble.py` has the ensemble Kalman filters.
"""

from .dense import NotLinearError
from .filter import DRAWS, exact_forecast

__all__ = ["DRAWS", "NotLinearError", "exact_forecast"]
