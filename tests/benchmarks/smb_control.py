"""Switches to settle under the SMB's default tuning."""

import pyomo_rc as rc
from flowsheets import smb
from tests.benchmarks import show
from tests.support.smb_loops import BAND, TARGET, loop

LANGMUIR = {"Q_I": 7.0, "Q_F": 1.0}
LDF = {"Q_I": 7.0, "Q_II": 1.7, "Q_F": 1.0, "mass_transfer": (0.5, 1.0), "purity": "terminal"}
# The plant's keywords, the model's, the cycle that settling is counted from, the loop's options.
CASES = {
    "set point": ({}, {}, 0, {}),
    "feed": ({}, {}, 20, {"events": {20: rc.Change(parameters={"feed": (0.25, 0.75)})}}),
    "H_A 4.2": ({}, {}, 20, {"events": {20: rc.Change(parameters={"henry": (4.2, 1)})}}),
    "model H +50 %": ({}, {"henry": (4.5, 1.5)}, 0, {}),
    "model H -20 %": ({}, {"henry": (2.4, 0.8)}, 0, {}),
    "Langmuir plant": (LANGMUIR | {"affinity": (0.6, 0.2)}, LANGMUIR, 0, {}),
    "noise 0.003": ({}, {}, 20, {"noise": 0.003}),
    "20 % missing": ({}, {}, 0, {"missing": 0.2}),
    "back from 1 / 1": (
        {},
        {},
        40,
        {"setpoints": dict.fromkeys(TARGET, 1), "events": {40: rc.Change(setpoints=TARGET)}},
    ),
    "terminal": (LDF, LDF, 0, {"setpoints": dict(zip(TARGET, (0.97, 0.9), strict=True))}),
}


def named_case(case, blocks):
    plant, model, after, options = CASES[case]
    run = loop(
        smb.build(**plant, blocks=blocks, resolution=2),
        smb.build(**model, blocks=blocks),
        after + 60,
        **options,
    )
    return {
        **run.summary(BAND, after=after)[["settling_time", "final_error", "failed_steps"]],
        "deviation": run.errors[after:].std().max(),
    }


if __name__ == "__main__":
    show(rc.sweep(named_case, {"case": list(CASES), "blocks": [1, 2]}).drop(columns="warnings"))
