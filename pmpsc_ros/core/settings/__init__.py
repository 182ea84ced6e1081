"""The schema, parameter files, inequalities and field paths."""

from .settings import MAX_CONSTRAINTS, MAX_SIGNALS, Settings, flatten, parse_values

__all__ = ["MAX_CONSTRAINTS", "MAX_SIGNALS", "Settings", "flatten", "parse_values"]
