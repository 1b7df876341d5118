"""The names under which a checkpoint stores each record of a controller's state, and its fields.

The strings on the stored side are the file format, and must never change without a new version and
a converter such as `format_2.py`. The Python names are free to change with this table.

To store a new field, give it a default and add it to its record here. Older files then open with
that default. `tests/control/test_stored_names.py` lists such additions, and pins all other keys.
"""

from typing import NamedTuple

from pyomo_rc.control.controller_state import (
    AssessmentState,
    ControllerState,
    LoopState,
    OptimizerState,
    PlanState,
    TargetState,
)
from pyomo_rc.control.lab_queue import SampleQueue
from pyomo_rc.control.limits import LimitHistory
from pyomo_rc.control.options import Origin
from pyomo_rc.control.oscillation import OscillationMonitor
from pyomo_rc.control.sensors import SensorHistory
from pyomo_rc.control.supervisor import SupervisorState
from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.estimator_state import EstimatorState, Hypothesis, SearchState
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window_fit import NewestCycle, Stage, WindowFit
from pyomo_rc.modeling.schedules import Schedule


class RecordFormat(NamedTuple):
    """A dataclass, and the name of its field for each stored key."""

    cls: type
    fields: dict[str, str]


RECORDS: dict[str, RecordFormat] = {
    "ControllerState": RecordFormat(
        ControllerState,
        {
            "loop": "loop",
            "sensors": "sensors",
            "estimator": "estimator",
            "oscillation": "oscillation",
            "limits": "limits",
            "target": "target",
            "samples": "samples",
            "caution": "assessment",
            "plan": "plan",
            "alarms": "alarms",
            "forecast": "forecast",
        },
    ),
    "LoopState": RecordFormat(
        LoopState,
        {
            "settings": "settings",
            "last": "last",
            "before": "second_last",
            "expected": "predicted_outputs",
            "taken": "received",
            "innovations": "innovations",
            "impossible": "rejected",
            "has_wild_input": "has_rejected_input",
            "status": "status",
            "cycle": "cycle",
        },
    ),
    "Caution": RecordFormat(
        AssessmentState,
        {
            "model_error": "model_error",
            "evidence": "information",
            "variance": "prediction_variance",
        },
    ),
    "PlanState": RecordFormat(
        PlanState,
        {
            "moves": "moves",
            "radius": "trust_radius",
            "last": "base_settings",
            "outputs": "outputs",
            "active": "active",
            "suppression": "suppression",
            "shortened": "was_replanned",
        },
    ),
    "TargetState": RecordFormat(
        TargetState,
        {
            "setpoints": "setpoints",
            "reference": "reference",
            "progress": "supervisor",
            "aims": "entry_points",
        },
    ),
    "Progress": RecordFormat(
        SupervisorState,
        {
            "mode": "mode",
            "stalled": "stalled_plans",
            "tried": "candidates_tried",
            "wait": "pause",
            "next_wait": "next_pause",
            "stalled_at": "error_at_stall",
            "excursions": "excursions",
            "destination": "destination",
            "cycles_left": "cycles_left",
            "idle": "offset_cycles",
            "idle_at": "largest_offset",
            "lingers": "offset_persists",
            "off_target": "off_target",
            "unreachable": "unreachable",
        },
    ),
    "OptimizerState": RecordFormat(
        OptimizerState,
        {
            "recent": "recent",
            "points": "steady_points",
            "rounds": "rounds",
            "cycle": "cycle",
            "waited": "cycles_in_round",
            "probes": "test_steps",
            "calm": "idle_rounds",
        },
    ),
    "Origin": RecordFormat(Origin, {"vector": "settings", "state": "state", "known": "known"}),
    "SensorHistory": RecordFormat(
        SensorHistory,
        {
            "value": "last_reading",
            "unchanged": "cycles_unchanged",
            "hold": "last_hold",
            "display": "resolution",
            "change": "last_change",
            "jitter": "jitter",
            "expected": "expected_change",
            "stale": "cycles_stale",
            "silent": "cycles_silent",
            "spans": "intervals",
        },
    ),
    "Oscillation": RecordFormat(
        OscillationMonitor,
        {
            "swing": "swing",
            "back": "retreat",
            "previous": "previous_swing",
            "innovations": "innovation_sums",
            "age": "cycles_since_reversal",
            "waves": "half_waves",
            "alarmed": "alarm_cycles",
            "detuning": "detuning",
        },
    ),
    "LimitHistory": RecordFormat(
        LimitHistory, {"recent": "recent", "scatter": "scatter", "deviations": "prediction_std"}
    ),
    "SampleQueue": RecordFormat(SampleQueue, {"waiting": "waiting", "newest": "newest"}),
    "Schedule": RecordFormat(Schedule, {"cycles": "cycles", "values": "values"}),
    "EstimatorState": RecordFormat(
        EstimatorState,
        {
            "fit": "fit",
            "prior": "prior_mean",
            "innovations": "innovation_history",
            "search": "search",
            "frozen": "frozen_linearization",
            "hypotheses": "hypotheses",
            "window": "window",
            "cycles": "cycles_begun",
            "is_open": "mid_cycle",
            "suspect_before": "gate_streak_before",
            "meter_offsets": "meter_offsets",
        },
    ),
    "Hypothesis": RecordFormat(
        Hypothesis, {"fit": "fit", "may_merge": "may_merge", "hurried": "was_interrupted"}
    ),
    "Search": RecordFormat(
        SearchState,
        {
            "checked": "start_parameters",
            "rest": "pause",
            "left": "guesses_left",
            "onset": "onset_cycle",
            "resume_at": "resume_cycle",
            "began": "start_cycle",
        },
    ),
    "Observation": RecordFormat(
        Observation,
        {
            "vector": "settings",
            "measured": "readings",
            "noise": "noise",
            "suspect": "gate_streak",
            "cost_before": "cost_before",
        },
    ),
    "WindowFit": RecordFormat(
        WindowFit,
        {
            "first": "first_cycle",
            "arrival": "arrival",
            "offset": "arrival_deviation",
            "first_point": "first_point",
            "newest": "newest",
            "parameter_root": "parameter_cov_sqrt",
            "stages": "stages",
            "earlier": "cost_before",
            "misfit": "window_cost",
            "prices": "penalty",
            "cost": "cost",
            "report_variances": "prediction_variances",
        },
    ),
    "Arrival": RecordFormat(
        Arrival, {"mean": "mean", "root": "cov_sqrt", "steady_at": "steady_settings"}
    ),
    "NewestCycle": RecordFormat(
        NewestCycle, {"start": "start", "end": "end", "outputs": "outputs"}
    ),
    "Stage": RecordFormat(
        Stage,
        {
            "changes": "process_noise",
            "jumps": "noise_variances",
            "outliers": "reading_variances",
            "point": "point",
        },
    ),
}
"""By the stored name of the record."""
