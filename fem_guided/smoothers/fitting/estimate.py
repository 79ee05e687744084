"""What `fit` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Mapping[str, float]):
    """The best values of the parameters. It reads as a dictionary of them, and so serves as a chain's start.

    Attributes
    ----------
    parameters, standard_errors : dict
        By name. The error is infinite for a parameter that is not identified, and NaN for one at a bound.
    covariance : ndarray
        Of the parameters in their order, from the curvature at the peak, or from the spread of twin data.
    log_evidence : float
        At these values, without the priors. With `localisation` it is that filter's approximation.
    monte_carlo_errors, log_evidence_error : dict, float
        Of `parameters` and `log_evidence`; 0 if the evidence is exact.
    evaluations : int
        Of the evidence.
    diagnosis : str or None
        None, or the trouble and its remedy.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    log_evidence: float
    monte_carlo_errors: dict[str, float]
    log_evidence_error: float
    evaluations: int
    diagnosis: str | None
    settings: dict[str, Any]

    def __getitem__(self, name: str) -> float:
        return self.parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)

    def summary(self) -> str:
        settings = self.settings
        width = max(map(len, self.parameters))
        how = "exact"
        if not settings["exact"]:
            how = (
                f"± {self.log_evidence_error:.2g}, {settings['particles']} particles, seed {settings['seed']}"
            )
        if "localisation" in settings:
            how += ", of the localised filter"
        lines = [
            f"log evidence {self.log_evidence:.3f} ({how}), after {self.evaluations} evaluations",
            f"{'':{width}} {'estimate':>10} {'standard error':>15} {'Monte Carlo error':>18}",
        ]
        for name, value in self.parameters.items():
            errors = f"{self.standard_errors[name]:15.3g} {self.monte_carlo_errors[name]:18.2g}"
            lines.append(f"{name:{width}} {value:10.4g} {errors}")
        return "\n".join([*lines, *filter(None, [self.diagnosis])])

    def __repr__(self) -> str:
        return self.summary()
