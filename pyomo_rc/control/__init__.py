"""Prediction, the QP, the controllers and the closed loop."""
