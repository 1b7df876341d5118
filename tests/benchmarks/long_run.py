"""Memory and step time over a closed loop of 5,000 cycles. Linux only."""

import gc
from pathlib import Path

import pyomo_rc as rc
from flowsheets import smb
from tests.support.smb_loops import TARGET


def megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


if __name__ == "__main__":
    process = smb.build()
    plant = rc.SimulatedPlant(process, start=rc.solve_css(process))
    controller = smb.controller(process, setpoints=TARGET)
    rc.run_closed_loop(plant, controller, cycles=200, noise=0.003)
    before = megabytes()
    run = rc.run_closed_loop(plant, controller, cycles=5000, noise=0.003)
    times = run.steps["solve_time"]
    print(f"grown by {megabytes() - before:.1f} MB, from {before:.0f} MB")
    print(
        f"step: {1e3 * times[:500].median():.1f} ms at first, {1e3 * times[-500:].median():.1f} ms "
        "at last"
    )
    print(
        f"failed steps: {run.summary(1)['failed_steps']}; deviation: {run.errors.std().max():.4f}"
    )
