"""Whether a controller is still getting closer to its set points."""

import numpy as np

_PATIENCE = 8
_STAY = 4
_SURPRISED = 8.0
_MOST_DAMPING = 1e4


class Headway:
    """Errors are counted in standard deviations of the noise."""

    def __init__(self, inputs: int) -> None:
        self.move, self.detour = np.zeros((2, inputs))
        self.reversals = self.stuck = self.wait = self.searches = self.travel = 0
        self.damping = 1.0

    def note(self, move: np.ndarray, now: float, free: float, left: float) -> None:
        """Take the error `now`, and at the horizon's end without a move and with the plan."""
        # At the closest point to a far target the gain is zero, and linear steps jump to and fro.
        opposed = move @ self.move < -0.5 * np.linalg.norm(move) * np.linalg.norm(self.move)
        self.reversals = self.reversals + 1 if opposed and now > 3 else 0
        self.move = move
        stuck = left > max(free / 2, 0.2)
        if self.reversals > 1:
            self.damping = min(3 * self.damping, _MOST_DAMPING)
        elif not stuck or now < 3:
            self.damping = max(self.damping / 2, 1.0)
        self.stuck = min(self.stuck + 1, 2 * _PATIENCE) if stuck else self.stuck // 2
        self.wait = max(self.wait - 1, 0)
        if max(now, left) < 0.2:
            self.wait = self.searches = 0

    def may_search(self) -> bool:
        """A search for a detour is costly, so each waits longer than the last."""
        if self.stuck < _PATIENCE // 2 or self.wait:
            return False
        self.wait, self.searches = _PATIENCE // 2 * 3**self.searches, min(self.searches + 1, 4)
        return True

    @property
    def given_up(self) -> bool:
        return self.stuck >= _PATIENCE

    def set_out(self, inputs: np.ndarray, longest: int) -> None:
        self.detour, self.travel, self.stuck, self.damping = inputs, longest + _STAY, 0, 1.0

    def follow(self, arrived: bool, surprise: float) -> None:
        """Stay a while, for the plant to catch up. Stop if the model proves wrong on the way."""
        self.travel = min(self.travel, _STAY) if arrived else self.travel
        self.travel = 0 if surprise > _SURPRISED else self.travel - 1
