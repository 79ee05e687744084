"""The moves of a chain. Each leaves the posterior invariant, and an iteration makes them in turn.

`path.py` is the paper's Algorithm 3. With `initial_state.py` it makes Algorithm 4, and with `parameters.py`
Algorithm 5, whose proposals are in `random_walks.py`. `fields.py` moves the Functions among the parameters.

To add a move, derive it from `Move` of `base.py` in a new file, and list it below. Its
`applies` says in which runs it takes part; a checkpoint resumes only with the moves that made it.
"""

from ..settings import ChainSettings
from ..target import TargetDensity
from .base import Move
from .fields import FieldMove
from .initial_state import InitialStateMove
from .parameters import ParameterMove
from .path import PathMove

MOVES: list[type[Move]] = [PathMove, InitialStateMove, FieldMove, ParameterMove]


def make_moves(target: TargetDensity, settings: ChainSettings) -> dict[str, Move]:
    """The moves that take part in this run, in their order and by name."""
    moves = [move(target, settings) for move in MOVES if move.applies(target, settings)]
    names = [move.name for move in moves]
    if len(set(names)) < len(names):
        raise ValueError(f"each move needs a name of its own, but they are {names}")
    return dict(zip(names, moves, strict=True))
