"""The record of recent innovations, and what it says about the sensors' noise.

An innovation is a reading minus its prediction from all other data. It is *normalized* by its own
standard deviation, which combines the noise with the uncertainty of the prediction. The `history`
is an array (HISTORY_LENGTH, outputs) of normalized innovations, newest first, under the noise that
the user stated.
"""

from dataclasses import dataclass

import numpy as np

HISTORY_LENGTH = 11
"""Innovations kept of each output. Their median ignores up to five, as many as a step causes."""
_MEDIAN_DIFFERENCE = 0.954
"""The median of |a - b| for two independent standard normal numbers."""


@dataclass(frozen=True)
class Innovations:
    """The innovations of one update. Arrays are (outputs,), and NaN where there was no reading.

    Attributes:
        normalized: In their own standard deviations.
        errors: In standard deviations of the measurement noise.
        predicted_changes: The prediction minus the sensor's previous reading, in the same unit.
    """

    normalized: np.ndarray
    errors: np.ndarray
    predicted_changes: np.ndarray


def record(history: np.ndarray, normalized: np.ndarray) -> None:
    """Shift new innovations into the history, in place. NaN leaves an output's column alone."""
    present = ~np.isnan(normalized)
    history[:, present] = np.vstack([normalized[present], history[:-1, present]])


def noise_inflation(history: np.ndarray, threshold: float) -> np.ndarray:
    """Return the factors (outputs,), at least 1, by which to raise the stated noise.

    The scatter is estimated from the median difference of successive innovations, which ignores
    outliers and slow trends. The factor is that scatter divided by `threshold`.
    """
    differences = np.median(np.abs(np.diff(history, axis=0)), axis=0)
    return np.maximum(differences / (_MEDIAN_DIFFERENCE * threshold), 1.0)
