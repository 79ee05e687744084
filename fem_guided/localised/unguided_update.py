"""How `localisation="auto"` takes in an observation when its particles have followed the model alone.

If the tuner finds that weights help, each patch weighs by as much of the likelihood as leaves it enough
particles, and a Kalman step takes the rest. Otherwise that step takes it all, and this is the LETKF.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.datum import Datum
from ..runs.results import Diagnostics
from ..runs.weights import ess_by_row, normalised
from .analysis import LocalAnalysis
from .ensemble_updates import innovation_of
from .neighbourhoods import Localisation, Neighbourhoods
from .safeguards import Safeguards
from .tuner import PARTICLE_STEP, Tuner

# Times the radius. A taper of the covariance acts more strongly than one of the precision. It also makes the
# forecast rougher, so a narrow one would favour models with too little noise in the sensors.
_FOR_THE_EVIDENCE = 2.0


def update_unguided(
    analysis: LocalAnalysis,
    datum: Datum,
    localisation: Localisation,
    tuner: Tuner,
    safeguards: Safeguards,
    learn: Callable[[np.ndarray, Neighbourhoods], None],
) -> tuple[Diagnostics, Neighbourhoods]:
    """Take in the observation, and return its diagnostics with the neighbourhoods of the Kalman step.

    `learn` is shown the predictions that the update starts from.
    """
    size = analysis.particles.size
    predicted = analysis.predicted(datum)
    innovation = innovation_of(predicted, datum, localisation.around(datum, _FOR_THE_EVIDENCE * tuner.radius))
    log_evidence = analysis.log_mean_weight + innovation.log_evidence(analysis.stream)
    diagnostics = Diagnostics(datum.time, log_evidence, size, size, radius=tuner.radius, kalman_share=1.0)

    if tuner.weighs:
        for_weights = tuner.neighbourhoods_for_weights(datum, predicted)
        for_kalman = for_weights.with_radius(tuner.radius)
    else:
        for_kalman = localisation.around(datum, tuner.radius).fine
    if safeguards.adapts:
        factor = analysis.inflate(safeguards.inflation, datum, for_kalman)
        diagnostics = replace(diagnostics, inflation=factor)
    learn(analysis.predicted(datum), for_kalman)
    if not tuner.weighs:
        analysis.kalman_step(datum, for_kalman)
        return diagnostics, for_kalman

    log_weights = for_weights.patches_to_sensors @ datum.log_density_by_sensor(analysis.predicted(datum))
    shares = PARTICLE_STEP.shares(log_weights)
    log_weights *= shares[:, None]
    analysis.resample(normalised(log_weights), for_weights, is_final=False)

    left = for_kalman.patches_to_sensors - sp.diags_array(shares) @ for_weights.patches_to_sensors
    analysis.kalman_step(datum, for_kalman, left)
    ess = float(np.median(ess_by_row(log_weights)))
    kalman_share = round(1 - float(shares.mean()), 6)
    return replace(diagnostics, ess=ess, ancestors=analysis.survivors, kalman_share=kalman_share), for_kalman
