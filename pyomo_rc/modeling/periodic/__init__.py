"""The periodic Pyomo model: the whole cyclic steady state as one system of equations.

pyomo_model    adds periodicity, outputs and settings to a discretized copy of the model
solver_forms   rewrites the expressions that NLP solvers would stumble over
"""
