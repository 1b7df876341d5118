"""Detect and detune a loop that oscillates because the plant's gain or delay is not the model's.

Like Hägglund's (1995) monitor, it counts large half waves. Here they are half waves of an input,
measured by its effect on the outputs. One counts only if its innovations are biased to one side:
swings that the model predicts are the controller doing its job.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.tuning import OscillationTuning


@dataclass
class OscillationMonitor:
    """The half waves of each manipulated input. Arrays are (manipulated,) unless stated.

    The *effect* of a move is the largest change that it causes in a controlled output, in standard
    deviations of the noise and with the move's sign.

    Attributes:
        swing: The effect of the moves from the last reversal to the furthest point since.
        retreat: The effect of the moves since that point.
        previous_swing: The size of the half wave before, or 0 if that did not count.
        innovation_sums: (manipulated, controlled). Since the last reversal.
        cycles_since_reversal: The length of the half wave so far.
        half_waves: The number of sustained half waves in a row.
        alarm_cycles: The cycles for which the alarm will still stand.
        detuning: The square of the factor by which the loop's gain is cut.
    """

    swing: np.ndarray
    retreat: np.ndarray
    previous_swing: np.ndarray
    innovation_sums: np.ndarray
    cycles_since_reversal: np.ndarray
    half_waves: np.ndarray
    alarm_cycles: int = 0
    detuning: float = 1.0

    @classmethod
    def at_start(cls, manipulated: int, controlled: int) -> "OscillationMonitor":
        return cls(
            swing=np.zeros(manipulated),
            retreat=np.zeros(manipulated),
            previous_swing=np.zeros(manipulated),
            innovation_sums=np.zeros((manipulated, controlled)),
            cycles_since_reversal=np.zeros(manipulated),
            half_waves=np.zeros(manipulated),
        )

    def reset_count(self) -> None:
        """Forget the half waves so far. After a new set point, a reversal means nothing."""
        self.previous_swing = np.zeros_like(self.previous_swing)
        self.half_waves = np.zeros_like(self.half_waves)

    def update(
        self, effects: np.ndarray, innovations: np.ndarray, tuning: OscillationTuning
    ) -> None:
        """Take in a cycle: the effect of each input's move, and the innovations (controlled,)."""
        self.innovation_sums += np.nan_to_num(innovations)
        self.cycles_since_reversal += 1
        self.retreat += effects
        is_further = self.retreat * self.swing >= 0
        self.swing[is_further] += self.retreat[is_further]
        self.retreat[is_further] = 0.0

        # A reversal ends a half wave, which is then compared with the one before.
        reverses = np.abs(self.retreat) > tuning.reversal_sigmas
        largest_sum = np.abs(self.innovation_sums).max(axis=1, initial=0.0)
        is_biased = largest_sum / np.sqrt(self.cycles_since_reversal) > tuning.innovation_sigmas
        size = np.abs(self.swing) * is_biased
        previous = self.previous_swing
        is_sustained = (previous > 0) & (size > tuning.sustained_ratio * previous)
        self.half_waves[reverses] = np.where(is_sustained, self.half_waves + 1, 0)[reverses]

        self.alarm_cycles = max(self.alarm_cycles - 1, 0)
        oscillates = reverses & (self.half_waves >= tuning.half_waves)
        if oscillates.any():
            half_period = self.cycles_since_reversal[oscillates].max()
            duration = max(tuning.alarm_half_periods * half_period, tuning.min_alarm_cycles)
            self.alarm_cycles = int(duration)
            ratio = min(float(np.max(size[oscillates] / previous[oscillates])), 1.0)
            self.detuning = min(tuning.detuning_step**ratio * self.detuning, tuning.max_detuning)
        elif not self.alarm_cycles:
            self.detuning = max(tuning.forgetting_factor * self.detuning, 1.0)

        self.previous_swing[reverses] = size[reverses]
        self.swing[reverses] = self.retreat[reverses]
        for running_sum in (self.retreat, self.innovation_sums, self.cycles_since_reversal):
            running_sum[reverses] = 0.0
