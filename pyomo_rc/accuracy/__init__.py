"""Estimate the discretization errors of a solution, and find grids on which they are small.

Every job that checks its grid runs the same loop: solve, estimate, refine.

| Module | Job |
|---|---|
| `refinement` | The loop |
| `estimate_errors` | `estimate`: from a solution to an immutable `ErrorReport` |
| `next_grid` | `refine`: from that report to the next grid |
| `request`, `error_report` | The accuracy that was asked for; the report and its warnings |
| `solutions`, `steady_solution`, `transient` | What the loop needs of each kind of solution |
| `defects`, `marking`, `grazing` | The error in time, and the elements that cause it |
| `space`, `error_scales` | The error in space; what errors are measured against |
| `stability` | Whether the grid gets the Floquet multipliers right |
| `plausibility`, `overshoots` | Broken bounds, and time elements that keep them |
| `first_grid`, `recovery` | Where a solve starts, and how it gets past a breakdown |
"""
