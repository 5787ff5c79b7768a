"""The ways in which a cycle can end."""

from typing import NamedTuple

from jaxcbm._model.exporting import exportable
from jaxcbm._model.record import Real


@exportable
class Endings(NamedTuple):
    """The probability of each way that a cycle ends. They sum to 1. In a `Simulation`, they are counts.

    A *miss* is an imperfect inspection that stays quiet although the level is above the threshold. A repair
    ends no cycle, and the misses before it no longer count.

    Attributes:
        failed_unseen: The unit fails before any miss or perfect inspection.
        failed_after_miss: It fails after a miss, before any perfect inspection.
        failed_in_perfect_stage: It fails after a perfect inspection had passed it.
        caught_late: An imperfect inspection rightly has it replaced, after a miss.
        caught_at_once: An imperfect inspection rightly has it replaced, at the first chance.
        false_alarm: An imperfect inspection has it replaced while the level is below the threshold.
        replaced_at_perfect: A perfect inspection has it replaced.

    Example:
        >>> endings = cbm.endings(cbm.example("blade").problem, cbm.Policy(tau=5.3, d_pm=16, m=5))
        >>> print(f"{endings.false_alarm:.1%} are scrapped on a false alarm")
        4.0% are scrapped on a false alarm
    """

    failed_unseen: Real
    failed_after_miss: Real
    failed_in_perfect_stage: Real
    caught_late: Real
    caught_at_once: Real
    false_alarm: Real
    replaced_at_perfect: Real
