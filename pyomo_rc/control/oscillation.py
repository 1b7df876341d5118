"""Notice a loop that swings because the plant's gain or delay is not the model's, and detune it.

Like Hägglund's (1995) monitor it counts half waves that are large. Here they are half waves of an
input, measured by its effect on the outputs. One counts only if the prediction missed to one side
throughout: swings that the model foresees are the controller doing its job.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.tuning import OscillationTuning


@dataclass
class Oscillation:
    """Arrays run over the moved inputs, except `innovations`, which runs over the outputs too.

    Attributes:
        swing: The effect of the moves from the last turn to the furthest point since, with sign.
        back: The effect of the moves since that point.
        previous: The size of the half wave before.
        innovations: Their sum since the last turn.
        age: Cycles since the last turn.
        waves: Sustained half waves in a row.
        alarmed: Cycles for which the alarm still stands.
        detuning: The square of the factor by which the loop's gain is cut.
    """

    swing: np.ndarray
    back: np.ndarray
    previous: np.ndarray
    innovations: np.ndarray
    age: np.ndarray
    waves: np.ndarray
    alarmed: int = 0
    detuning: float = 1.0

    @classmethod
    def none(cls, inputs: int, outputs: int) -> "Oscillation":
        swing, back, previous, age, waves = np.zeros((5, inputs))
        return cls(swing, back, previous, np.zeros((inputs, outputs)), age, waves)

    def excuse(self) -> None:
        """After a new set point, a turn of the inputs is no sign of anything."""
        self.previous, self.waves = 0 * self.previous, 0 * self.waves

    def record(
        self, effects: np.ndarray, innovations: np.ndarray, tuning: OscillationTuning
    ) -> None:
        """Take each input's last move, by its effect, and the last innovations."""
        self.innovations += np.nan_to_num(innovations)
        self.age += 1
        self.back += effects
        onwards = self.back * self.swing >= 0
        self.swing[onwards] += self.back[onwards]
        self.back[onwards] = 0.0
        turned = np.abs(self.back) > tuning.swing
        drift = np.abs(self.innovations).max(axis=1, initial=0.0) / np.sqrt(self.age)
        size = np.abs(self.swing) * (drift > tuning.unforeseen)
        sustained = (self.previous > 0) & (size > tuning.sustained * self.previous)
        self.waves[turned] = np.where(sustained, self.waves + 1, 0)[turned]
        self.alarmed = max(self.alarmed - 1, 0)
        if (swinging := turned & (self.waves >= tuning.half_waves)).any():
            self.alarmed = int(
                max(tuning.quiet_periods * self.age[swinging].max(), tuning.least_quiet)
            )
            kept = min(float(np.max(size[swinging] / self.previous[swinging])), 1.0)
            self.detuning = min(tuning.detuning**kept * self.detuning, tuning.most_detuning)
        elif not self.alarmed:
            self.detuning = max(tuning.forgetting * self.detuning, 1.0)
        self.previous[turned], self.swing[turned] = size[turned], self.back[turned]
        self.back[turned] = self.innovations[turned] = self.age[turned] = 0.0
