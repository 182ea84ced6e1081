"""Learning a sparse nonlinear model, with its noise and its uncertainty, and judging it."""

from .learning import learn_model
from .text import equations

__all__ = ["equations", "learn_model"]
