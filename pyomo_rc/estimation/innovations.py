"""What the recent innovations say about the noise and the model.

An innovation is a reading less its prediction from all other data, in standard deviations of that
difference. `recent` is (MEMORY, outputs), newest first, under the noise that the user stated.
"""

from dataclasses import dataclass

import numpy as np

MEMORY = 11
"""Innovations kept of each output. Their median ignores up to five, as many as a step causes."""
_MEDIAN_CHANGE = 0.954
"""The median size of the difference of two independent standard normal numbers."""


@dataclass(frozen=True)
class Innovations:
    """Of one update's readings. Arrays run over all outputs, and are NaN where there is none.

    Attributes:
        normalized: In their own standard deviations.
        errors: In standard deviations of the noise.
        predicted_changes: The prediction less the sensor's reading before, in the same unit.
    """

    normalized: np.ndarray
    errors: np.ndarray
    predicted_changes: np.ndarray


def record(recent: np.ndarray, innovations: np.ndarray) -> None:
    """NaN marks an output that was not measured."""
    new = ~np.isnan(innovations)
    recent[:, new] = np.vstack([innovations[new], recent[:-1, new]])


def noise_factor(recent: np.ndarray, margin: float) -> np.ndarray:
    """How much noisier each output is than stated. Differences leave slow trends out."""
    changes = np.median(np.abs(np.diff(recent, axis=0)), axis=0)
    return np.maximum(changes / (_MEDIAN_CHANGE * margin), 1.0)
