"""Models, limits, margins, and the design file."""

from .linear import Design

__all__ = ["Design"]
