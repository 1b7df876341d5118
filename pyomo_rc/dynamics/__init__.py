"""The cycle map, its derivatives, and simulation."""
