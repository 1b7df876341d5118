"""The compiled core, which knows no model: expressions, their derivatives, and Radau stepping.

The C sources are in `src`. Only the modules here call them.
"""
