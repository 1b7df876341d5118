"""The cyclic steady state: solution, stability, continuation and design."""
