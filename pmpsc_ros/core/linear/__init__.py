"""The paper's method: one linear model, one tube, and a quadratic programme."""
