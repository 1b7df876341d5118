"""Reference plants, written with the public API of pyomo_rc alone."""
