"""Probabilistic model predictive safety certification for ROS 2."""

from . import startup  # noqa: F401, I001  # ahead of all that takes time

from pkgutil import extend_path

# A checkout must still find the generated `pmpsc_ros.msg`, which is installed elsewhere.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"

from . import aliases
from .core.design import Design, NonlinearDesign
from .core.errors import PmpscError
from .core.settings import Settings
from .core.tick.nominal_filter import NominalFilter
from .core.tick.result import Result, Status
from .core.tick.safety_filter import SafetyFilter
from .core.world.readings import Cloud, Grid, Scan

aliases.install()

__all__ = [
    "Cloud",
    "Design",
    "Grid",
    "NominalFilter",
    "NonlinearDesign",
    "PmpscError",
    "Result",
    "SafetyFilter",
    "Scan",
    "Settings",
    "Status",
]
