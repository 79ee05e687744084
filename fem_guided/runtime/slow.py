"""The warning that a part of a model cannot run in the compiled loop."""

import inspect
import traceback
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class PerformanceWarning(UserWarning):
    """A part of a model takes a slow path. The results are right, and the message names the part and why.

    It is given once for each such part of a model.

    Examples
    --------
    To accept the cost:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", fg.PerformanceWarning)
    """


class InferenceWarning(UserWarning):
    """A run went on, but its result may be poor. The message names the trouble and the remedy.

    Examples
    --------
    To stop at once instead:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fg.InferenceWarning)
    """


def warn_inference(message: str) -> None:
    """At the user's own line."""
    warnings.warn(message, InferenceWarning, stacklevel=_levels_to_the_user())


def warn_slow(part: str, cost: str, reason: str, remedy: str = "") -> None:
    """Says "`part` is `cost`, which is slow, because `reason`. `remedy`", at the user's own line.

    The caller sees to it that this happens once for a model.
    """
    message = f"{part} is {cost}, which is slow, because {reason}. {remedy}".strip()
    warnings.warn(message, PerformanceWarning, stacklevel=_levels_to_the_user())


def _levels_to_the_user() -> int:
    frames = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    return max(level for level, name in enumerate(frames) if name.startswith(_PACKAGE)) + 1
