"""The reverse-flow steady state against cycling; PowerFeed; a sweep on one and two workers."""

import numpy as np

import pyomo_rc as rc
from flowsheets import reverse_flow, smb
from tests.benchmarks import fastest, timed
from tests.support.models import reference


def against_cycling():
    reactor = reverse_flow.build(initial_temperature=600)
    start = dict.fromkeys(reactor.states, 600.0)
    css = rc.solve_css(reactor, start=start)
    direct = fastest(lambda: rc.solve_css(reactor, start=start))
    run, cycles = start, 0
    while cycles == 0 or np.abs(run.state - css.state).max() > 0.1:
        run, cycles = rc.simulate(reactor, cycles=50, start=run), cycles + 50
    cycling = timed(rc.simulate, reactor, cycles=cycles, start=start)[0]
    print(
        f"reverse flow: {direct:.3f} s; {cycles} cycles {cycling:.2f} s; ratio "
        f"{cycling / direct:.0f}"
    )


def powerfeed():
    flows = ["Q_I", "Q_II", "Q_F", "Q_D"]
    plant = smb.build(
        **reference("smb")["four_column"]["parameters"], max_flow=10, blocks=dict.fromkeys(flows, 5)
    )
    seconds, best = timed(
        rc.optimize_css,
        plant,
        maximize=lambda v: v["throughput"],
        subject_to=lambda v: [v["extract_purity"] >= 0.9, v["extract_recovery"] >= 0.8],
        free=[*flows, "switch_time"],
    )
    print(f"PowerFeed: {best.objective:.4f} in {seconds:.1f} s")


def langmuir():
    return smb.build(affinity=(0.6, 0.2), Q_F=1.0)


def steady(process, **flows):
    return rc.solve_css(process, inputs=flows)


def sweeps():
    cases = {"Q_I": np.linspace(6.8, 7.2, 12), "Q_II": np.linspace(1.3, 1.7, 12)}
    one, two = (timed(rc.sweep, steady, cases, build=langmuir, workers=n)[0] for n in (1, 2))
    print(
        f"sweep: {one:.1f} s on one worker, {two:.1f} s on two with start-up; ratio {one / two:.2f}"
    )


if __name__ == "__main__":
    against_cycling()
    powerfeed()
    sweeps()
