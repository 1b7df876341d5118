"""The cyclic steady state (CSS): its solution, continuation and design.

`solving` finds one by shooting, inside the refinement loop of `accuracy`, and `css` holds the
result. `nlp` and `scaling` solve the same equations as one Pyomo model. `continuation` follows a
`branch` of steady states, and the package `design` optimizes them.
"""
