"""Notices when the error x - z keeps leaving its tube, which a robot that fits its model does not do."""

GROSS = 3.0
"""A single error of this many tubes raises the alarm by itself."""


class MismatchAlarm:
    """A cumulative sum that rises while the error is outside the tube and drains while it is inside.

    `risk` is the promised share of steps outside. Exits come in runs as long as the error's `memory`,
    so the threshold grows with it. The alarm ends after a calm spell in which the old error has faded.
    """

    def __init__(self, risk: float, memory: float) -> None:
        tolerated = min(3 * risk + 0.06, (1 + risk) / 2)
        self._drain = tolerated / (1 - tolerated)
        self._threshold = min(max(4 * memory, 8.0), 40.0) * (1 + 5 * risk)
        self._calm_needed = round(min(max(3 * memory, 10.0), 100.0))
        self._gross = GROSS * (1 + 3 * risk)
        self.reset()

    def reset(self) -> None:
        self.score = 0.0
        self.active = False
        self._calm = 0

    def inherit(self, other: "MismatchAlarm") -> None:
        """A new design does not by itself show that the robot fits again."""
        if other.active:
            self.active, self.score = True, self._threshold

    def update(self, tube_use: float) -> None:
        """May be skipped while `score` is 0 and the error is inside."""
        if tube_use > 1:
            self._calm = 0
            self.score = min(self.score + tube_use, self._threshold)
            self.active |= self.score >= self._threshold or tube_use > self._gross
        elif not self.active:
            self.score = max(self.score - self._drain, 0.0)
        else:
            self._calm += 1
            if self._calm >= self._calm_needed:
                self.active = False
                self.score = self._threshold / 2  # a relapse is noticed sooner
