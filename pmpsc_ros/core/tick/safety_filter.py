"""The probabilistic safety filter."""

from __future__ import annotations

import numpy as np

from ..design import Design
from ..linear.method import LinearMethod
from ..linear.solvers import SolverFactory
from .certificate import MAX_BLIND
from .estimate import MeasuredState
from .tick import Tick

__all__ = ["MAX_BLIND", "SafetyFilter"]


class SafetyFilter(Tick):
    """Passes a proposal that has a checked backup plan, and otherwise the nearest command that has one.

    `deadline` is the solver's time in seconds, by default the settings' share of `dt`; `math.inf` makes
    a simulation independent of the machine's load. Without `shortcut`, every step calls the solver.
    """

    def __init__(
        self,
        design: Design,
        *,
        deadline: float | None = None,
        shortcut: bool = True,
        solver: SolverFactory | None = None,
    ) -> None:
        self.design, settings = design, design.settings
        deadline = settings.deadline * settings.dt if deadline is None else deadline
        noise_std = np.sqrt(np.diag(design.model.noise))
        estimate = MeasuredState(settings, design.model, design.envelope, noise_std, design.trusted)
        super().__init__(LinearMethod(design, estimate, deadline, shortcut, solver), estimate)
