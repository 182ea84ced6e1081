"""Models, limits, margins, and the design file."""

from .base import BaseDesign
from .linear import Design
from .nonlinear import NonlinearDesign

__all__ = ["BaseDesign", "Design", "NonlinearDesign"]
