"""Run a controller against a simulated plant or a record, and keep what happened.

| Module | Job |
|---|---|
| `closed_loop` | `run_closed_loop`: the sequence of one cycle |
| `plants` | The `Plant` protocol, and the plant that simulates a `Process` |
| `events` | Changes of parameters and set points during a run |
| `instruments` | Noise, gaps and delays between the plant and the controller |
| `run_log`, `record` | Collecting the cycles, and the `ClosedLoopRun` that presents them |
| `replay` | Feeding recorded cycles to a controller's estimator |

The package `live` has the loop for a real plant.
"""
