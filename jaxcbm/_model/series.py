"""Each unit's readings in order of time, and the signs that they are not one life's, counted from new."""

import numpy as np

# A fall is a replacement if it undoes half the unit's wear, is a fifth of a usual unit's whole wear, and lies
# this many robust deviations from the usual step.
_JUMP_DEVIATIONS = 6.0
# Wear on the clock t^5, first read halfway through the record, still shows more than this share of what its
# early pace implies. Less than that, and the time before the first reading was not all service.
_LEAST_SHARE = 0.15
_YEARS = (1900, 2100)


def are_years(time: np.ndarray | float) -> bool:
    """Whether every time could be a calendar year."""
    return bool(np.all((_YEARS[0] <= time) & (time <= _YEARS[1])))


def step_scatter(span: np.ndarray, increment: np.ndarray) -> float:
    """The robust standard deviation of a usual step's increment. Some `span` must be above 0."""
    timed = span > 0
    pace, usual_span = np.median(increment[timed] / span[timed]), np.median(span[timed])
    return float(
        1.48 * np.median(np.abs(increment - pace * span) / np.sqrt(np.maximum(span / usual_span, 1)))
    )


def jumps_back(
    span: np.ndarray, increment: np.ndarray, wear: np.ndarray, whole: float, noise: float
) -> np.ndarray:
    """Which steps go back as only a replacement does.

    Args:
        span: Each step's time, `increment` its increment, and `wear` the wear at its end.
        whole: The wear that a usual unit reaches.
        noise: The least that a step is known to scatter.
    """
    if not np.any(timed := span > 0):
        return np.zeros(len(span), bool)
    pace, usual_span = np.median(increment[timed] / span[timed]), np.median(span[timed])
    usual = max(step_scatter(span, increment), noise)
    shortfall = pace * np.minimum(span, usual_span) - increment
    return (-increment > np.maximum((wear - increment) / 2, max(whole / 5, 0))) & (
        shortfall > _JUMP_DEVIATIONS * usual
    )


class Series:
    """Readings sorted by unit and time. A *step* leads to a reading from its unit's previous one.

    Attributes:
        order: Each reading's index in the input.
        first: Whether it is its unit's first.
        span: The time of each step, and `increment` its change of level in the direction of wear.
        sign: 1 if wear raises the level, and -1 if it lowers it. Unless it is given, the steps vote.
    """

    def __init__(self, unit: np.ndarray, time: np.ndarray, level: np.ndarray, sign: float = 0) -> None:
        unit = np.unique(unit, return_inverse=True)[1]
        self.order = np.lexsort((time, unit))
        self.unit, self.time, self.level = unit[self.order], time[self.order], level[self.order]
        self.first = np.diff(self.unit, prepend=-1) != 0
        self.span, change = (np.diff(part)[~self.first[1:]] for part in (self.time, self.level))
        self.sign = sign or float(np.sign(np.sign(change).sum() or change.sum() or 1))
        self.increment = self.sign * change

    @property
    def clashes(self) -> int:
        """How many readings differ from another of the same unit and time."""
        return int(np.count_nonzero((self.span == 0) & (self.increment != 0)))

    @property
    def backward(self) -> float:
        """The sum of the steps that go against the wear."""
        return float(-self.increment[self.increment < 0].sum())

    def new_level(self, start: float | None) -> float:
        """`start`, the usual reading at time 0, 0 if wear leads away from it, or else the best reading."""
        if start is not None:
            return start
        if len(new := self.level[self.time == 0]):
            return float(np.median(new))
        least = float(np.min(self.sign * self.level))
        return 0.0 if least >= 0 else self.sign * least

    def jumps(self, start: float | None) -> np.ndarray:
        """Whether each step `jumps_back`."""
        wear = self.sign * (self.level - self.new_level(start))
        whole = np.median(np.maximum.reduceat(wear, np.flatnonzero(self.first)))
        resolution = np.min(np.diff(np.unique(wear)), initial=np.inf)
        jumps = jumps_back(self.span, self.increment, wear[~self.first], whole, resolution)
        if 0 < 2 * len(moves := np.abs(self.increment[self.increment != 0])) < len(jumps):
            # Most steps stand still, so their scatter is 0. A small fall with no wear to undo is a slip.
            worn = (np.roll(wear, 1) - wear[self.first][self.unit])[~self.first]
            jumps &= -self.increment > np.where(2 * worn < -self.increment, 2 * np.median(moves), 0)
        return jumps

    def early_pace(self, start: float | None) -> float:
        """The wear in a unit of time over the first half of each record, or 0 if noise hides it."""
        place = np.arange(len(self.unit)) - np.flatnonzero(self.first)[self.unit]
        is_early = (2 * place <= np.bincount(self.unit)[self.unit])[~self.first]
        used = is_early & (self.span > 0) & ~self.jumps(start)
        increment, span = self.increment[used], self.span[used]
        return float(increment.sum() / span.sum()) if increment.sum() > 0.7 * np.abs(increment).sum() else 0.0

    def begins_new(self, start: float | None) -> bool:
        """Whether every unit's first reading is the same, as only those of new units are."""
        firsts = self.level[self.first]
        if start is not None or firsts[0] == 0:
            return bool(np.all(firsts == (start or 0)))
        return len(firsts) > 2 and bool(np.all(firsts == firsts[0])) and np.mean(self.increment == 0) < 0.25

    def is_metered(self, start: float | None) -> bool:
        """Whether the first readings show far less wear than their times imply, as with an odometer."""
        times, wear = self.time[self.first], self.sign * (self.level[self.first] - self.new_level(start))
        if not (pace := self.early_pace(start)):
            return False
        # Wear that speeds up was slower still at the first reading. The whole record's pace shows how much.
        pace *= pace / max(self.increment.sum() / self.span.sum(), pace)
        step, implied = pace * np.median(self.span), pace * times
        is_new_known = start is not None or times.min() == 0 or self.new_level(start) == 0
        if is_new_known and implied.mean() > 3 * step and abs(wear.mean()) < _LEAST_SHARE * implied.mean():
            return True
        # Units that were first read at very different times, and yet were about as worn.
        return bool(len(times) > 2 and implied.std() > step and wear.std() < _LEAST_SHARE * implied.std())
