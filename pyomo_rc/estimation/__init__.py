"""Measured data, the Kalman filter and parameter fitting."""
