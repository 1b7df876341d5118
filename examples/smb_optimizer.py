"""The online optimizer on an SMB: more feed and less desorbent, while the purities hold."""

import pyomo_rc as rc
from flowsheets import smb

flows = {"Q_I": 4.3, "Q_II": 1.8, "Q_F": 1.0, "Q_D": 2.9}
plant = smb.build(**flows, henry=(3.15, 1.0), dispersion=1.2)  # it differs from the model
css = rc.solve_css(plant)

purities = css.outputs[["extract_purity", "raffinate_purity"]]
optimizer = rc.OnlineOptimizer(
    smb.controller(smb.build(**flows), setpoints=purities),
    maximize=lambda v: v["Q_F"] - 0.1 * v["Q_D"],
    # The products need 0.95. The rest is a back-off for the transients.
    subject_to=lambda v: [v["extract_purity"] >= 0.96, v["raffinate_purity"] >= 0.96],
    free=list(flows),
    max_step=0.05,
    tolerance=3e-3,
    probe=0,
)
run = rc.run_closed_loop(plant, optimizer, cycles=200, start=css)
print(optimizer.rounds.round(4).to_string())
run.plot().savefig("smb_optimizer.png")
