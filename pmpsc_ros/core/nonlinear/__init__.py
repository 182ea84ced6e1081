"""The method for nonlinear robots with noisy sensors: an estimator, and plans that carry their own tube."""
