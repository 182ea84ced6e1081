"""Everything that the filter needs to know about one robot."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import Matrix, Vector
from ..errors import DesignFileError
from ..files import read_text, resolve_path, write_atomically
from ..settings import Settings
from . import file as design_file
from .limits import Polytope, limits_of
from .parts import Envelope, Evidence, LinearModel, Margins, TerminalSet, Verdict


@dataclass(frozen=True, eq=False)
class Design:
    """A model x+ = A x + B u + offset, a gain u = v + K (x - z), a tube and a terminal set.

    `pmpsc_ros.synthesis` makes designs, and makes them again for other settings.
    """

    settings: Settings
    model: LinearModel
    K: Matrix
    envelope: Envelope
    margins: Margins
    terminal: TerminalSet
    evidence: Evidence | None = None
    verdict: Verdict = field(default_factory=Verdict)

    @classmethod
    def load(cls, path: str | Path) -> Design:
        text = read_text(resolve_path(str(path)), design_file.MAX_BYTES, DesignFileError)
        return cls.from_json(text, str(path))

    @classmethod
    def from_json(cls, text: str, source: str = "the design") -> Design:
        return cls(**design_file.decode(text, source))

    def to_json(self) -> str:
        return design_file.encode(self)

    def save(self, path: str | Path) -> None:
        write_atomically(Path(path), self.to_json())

    @property
    def A(self) -> Matrix:
        return self.model.A

    @property
    def B(self) -> Matrix:
        return self.model.B

    @property
    def offset(self) -> Vector:
        return self.model.offset

    @property
    def dt(self) -> float:
        return self.settings.dt

    @property
    def state_names(self) -> list[str]:
        return list(self.settings.state.names)

    @property
    def input_names(self) -> list[str]:
        return list(self.settings.command.names)

    @cached_property
    def state_limits(self) -> Polytope:
        return limits_of(self.settings, self.settings.state.names)

    @cached_property
    def input_limits(self) -> Polytope:
        return limits_of(self.settings, self.settings.command.names)

    @property
    def state_margins(self) -> Vector:
        return self.margins.total[: len(self.state_limits.names)]

    @property
    def input_margins(self) -> Vector:
        return self.margins.total[len(self.state_limits.names) :]

    @cached_property
    def tightened(self) -> dict[str, tuple[float, float]]:
        """(min, max) left to the nominal plan, for every state, input and constraint."""
        result = dict.fromkeys(self.settings.signal_names, (-math.inf, math.inf))
        for left in (self.state_limits.shrunk(self.state_margins), self.input_limits.shrunk(self.input_margins)):
            result.update(zip(left.names, zip(left.lower.tolist(), left.upper.tolist(), strict=True), strict=True))
        return result

    @cached_property
    def tube_rows(self) -> Matrix:
        """Rows whose largest product with an error x - z is its tube use: 1 at the tube's edge."""
        limits = self.state_limits
        floor = 1e-7 * limits.half_widths(self.envelope.half[: len(self.A)])  # a model without noise
        rows = limits.rows / np.maximum(self.state_margins, floor)[:, None]
        return np.vstack([rows[np.isfinite(limits.upper)], -rows[np.isfinite(limits.lower)], np.zeros(len(self.A))])

    @cached_property
    def memory(self) -> float:
        """Steps over which the error x - z forgets a disturbance."""
        return float(1 / (1 - np.abs(np.linalg.eigvals(self.A + self.B @ self.K)).max()))
