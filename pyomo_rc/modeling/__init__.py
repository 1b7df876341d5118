"""From a Pyomo model to a checked description of a cyclic process."""
