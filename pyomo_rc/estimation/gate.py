"""Tell a wild measurement from a plant that has changed."""

import logging

import numpy as np

_log = logging.getLogger(__name__)


class Gate:
    """Judges the misses of the prediction. Arrays run over all outputs; NaN is not measured."""

    def __init__(self, labels: list[str], noise: np.ndarray, width: float) -> None:
        self._labels, self._noise, self._width = labels, noise, width
        self.suspect = np.zeros(len(noise))
        """The last miss, if it was beyond the gate."""
        self.scatter = np.zeros(len(noise))
        """Recent misses' size. It widens the gate where the stated noise is too hopeful."""
        self.trend = np.zeros(len(noise))
        """Recent misses' mean, in standard deviations of the noise."""
        self.surprise = 0.0
        """The last misses' root mean square, likewise."""

    def confirms(self, miss: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Where a second large miss agrees with the one before."""
        alike = (miss * self.suspect > 0) & (np.abs(miss) < 10 * np.abs(self.suspect))
        return alike & (np.abs(miss) > self._width * expected)

    def judge(self, miss: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries to use, and a mask of those that confirm a jump."""
        present, confirmed = np.isfinite(miss), self.confirms(miss, expected)
        limit = self._width * np.maximum(expected, self.scatter)
        dropped = (np.abs(miss) > limit) & ~confirmed
        standard = (miss / self._noise)[present]
        self.surprise = float(np.sqrt(np.mean(standard**2)))
        self.trend[present] += 0.3 * (np.clip(standard, -3, 3) - self.trend[present])
        self.suspect[present] = (miss * (dropped | confirmed))[present]
        random = present & ~confirmed
        self.scatter[random] += 0.15 * (np.minimum(np.abs(miss), limit) - self.scatter)[random]
        if dropped.any():
            first, others = dropped.argmax(), dropped.sum() - 1
            _log.warning(
                "Ignoring a measurement of %s%s, which is %.3g off the prediction. It counts if "
                "the next one agrees.",
                self._labels[first],
                f" and {others} more" if others else "",
                miss[first],
            )
        return np.flatnonzero(present & ~dropped), confirmed

    @property
    def unrest(self) -> float:
        """A factor on the drift: misses that keep their sign mean that the plant moves faster."""
        if self._width == np.inf or not self.trend.any():
            return 1.0
        return float(np.clip(4 * np.mean(self.trend[self.trend != 0] ** 2), 1, 3))

    @property
    def caution(self) -> float:
        """A factor on the cost of moves, while predictions miss by far more than the noise."""
        return 1.0 if self._width == np.inf else float(np.clip(self.surprise / 2, 1, 5)) ** 2
