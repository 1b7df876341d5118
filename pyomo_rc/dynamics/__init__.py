"""The cycle map x_next, y = F(x, settings), its derivatives, and its fixed points.

`modeling` supplies the equations and `kernel` solves their elements. The layers above use this
package to simulate, to find cyclic steady states, and to linearize. *Settings* are the inputs and
the parameters, in one vector.

- One phase: `stepping` solves it, with `compiled_phase`, `element_retries` and `root_tracking`.
  `initial` and `consistent` supply consistent starting values.
- A phase that ends on an event: `levels`, with `crossings`, `scanning` and `returns`.
- One cycle: `cycle`. `adaptive` checks it with another integrator, `domain` finds where it leaves
  the domain of its equations, and `path_constraints` evaluates its inequalities.
- Derivatives: `linearization`, and `monodromy` and `krylov` for the linear algebra.
- Cyclic steady states: `shooting` and `settling`, built on `fixed_point` and `pseudo_transient`.
- Scaling: `nominal`. Results: `results` and `result_schema`.
"""
