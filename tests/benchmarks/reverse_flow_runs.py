"""Four hours at each feed level: random on three seeds and constant, by both methods."""

import pyomo_rc as rc
from flowsheets import reverse_flow
from flowsheets.reverse_flow.scenarios import CYCLES, FEEDS, PAPER, closed_loop, figures_of_merit
from tests.benchmarks import show, timed


def case(method, feed, seed):
    spread = 0 if seed == "constant" else 1e-3
    events = reverse_flow.random_feed(
        FEEDS[feed], cycles=CYCLES, spread=spread, seed=seed if spread else 0
    )
    seconds, run = timed(closed_loop, events, CYCLES, {}, **PAPER if method == "paper" else {})
    return figures_of_merit(run) | {"failed": run.summary(1)["failed_steps"], "seconds": seconds}


if __name__ == "__main__":
    cases = {"method": ["default", "paper"], "feed": list(FEEDS), "seed": [0, 1, 2, "constant"]}
    show(rc.sweep(case, cases).drop(columns="warnings"))
