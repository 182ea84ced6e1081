"""The method for a known nonlinear model without noise."""
