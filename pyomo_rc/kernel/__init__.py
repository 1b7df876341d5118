"""The compiled numerical core: expression graphs, their derivatives, and Radau collocation.

The kernel knows no model. `modeling` writes a model's equations into a `graph.Graph`, and
`dynamics` evaluates and solves them through three classes:

- `function.Function` gives the values and the sparse Jacobians of some expressions.
- `phase.PhaseKernel` solves the collocation equations of a phase, element by element.
- `sensitivities.Sensitivities` differentiates such a solution.

The C sources are in `src`. Only the modules of this package call them, through `library`.
"""
