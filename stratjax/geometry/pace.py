"""How much one step achieves, in the terms that a run's defaults need."""

from typing import NamedTuple

SHORTEST_WINDOW = 4


class Pace(NamedTuple):
    """A run's default lengths, in steps. A warm-up is *open* if it lasts until the chains settle.

    Attributes:
        default_warmup: The warm-up of a kernel that is not tuned, or of a traced run.
        shortest_warmup: When an open warm-up of costly moves may first end.
        shortest_window: The shortest tuning window of an open warm-up.
        default_chains: The number of chains, if the user names none.
        blocks_in_a_call: The blocks of a large population that a CPU advances in one call, whose
            overhead would otherwise exceed a few cheap steps.
        is_sweep: Whether a step updates each of many like parts, such as spheres, about once.
            A stored run records this. No move, tuning or convergence test depends on it.
    """

    default_warmup: int
    shortest_warmup: int = 300
    shortest_window: int = SHORTEST_WINDOW
    default_chains: int = 128
    blocks_in_a_call: int = 32
    is_sweep: bool = False
