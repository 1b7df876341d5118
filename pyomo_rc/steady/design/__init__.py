"""Design: the best cyclic steady state under constraints.

| Module | Job |
|---|---|
| `optimize_css`, `pareto`, `square_system` | The jobs: an optimum, a front, a specification |
| `problem`, `goal` | The checked arguments; the objective and the constraints |
| `verification`, `optimum` | Refining the grid around an optimum; the result |
| `multistart`, `starting_points` | Searches from several starts |
| `designer` | One local optimum on one grid, with its restarts and fallbacks |
| `reduced`, `margins`, `steady_map` | The shooting method: an NLP in the free settings alone |
| `sqp`, `subproblem` | The trust-region SQP method that solves it |
| `simultaneous` | The simultaneous method: one large NLP in all variables |
"""
