"""The parts of a design. All quantities are in the user's own units."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

from ..arrays import Matrix, Vector


def _require_text(*values: object) -> None:
    if not all(isinstance(value, str) for value in values):
        raise TypeError("a name, a note or a finding is not text.")


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x+ = A x + B u + offset + w, where w has the covariance `noise`."""

    A: Matrix
    B: Matrix
    offset: Vector
    noise: Matrix

    def advance(self, states: Matrix, inputs: Matrix) -> Matrix:
        """The expected next state, for one state or for one in each row."""
        return states @ self.A.T + inputs @ self.B.T + self.offset


@dataclass(frozen=True, eq=False)
class Envelope:
    """The box of states, then inputs, over which the model's error is bounded. It also sets the scales."""

    low: Vector
    high: Vector

    @property
    def middle(self) -> Vector:
        return (self.low + self.high) / 2

    @property
    def half(self) -> Vector:
        return (self.high - self.low) / 2


@dataclass(frozen=True, eq=False)
class Margins:
    """What the tube takes from each limit, by cause: the state limits' rows, then the inputs'."""

    noise: Vector
    model: Vector

    @property
    def total(self) -> Vector:
        return self.noise + self.model


@dataclass(frozen=True, eq=False)
class TerminalSet:
    """Where every backup plan ends.

    `kind` names the base set, and (`state`, `input`) is a steady state inside it. Growth adds `points`
    to its convex hull. Each has its safe input in `point_inputs`, and a row in `successors` that proves
    its next state to be in the hull again, as values of the variables of `terminal.terminal_rows`.
    """

    kind: str
    state: Vector
    input: Vector
    points: Matrix
    point_inputs: Matrix
    successors: Matrix


@dataclass(frozen=True)
class Source:
    """A recording that a design learned from. `digest` identifies its data."""

    name: str
    steps: int
    glitches: int
    notes: tuple[str, ...]
    digest: str

    def __post_init__(self) -> None:
        _require_text(self.name, *self.notes, self.digest)
        if not isinstance(self.steps, Integral) or not isinstance(self.glitches, Integral):
            raise TypeError("a recording's steps and glitches must be whole numbers.")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the recordings said, in enough detail to design again without them.

    With a row (1, x, u, x+) for each of `count` transitions, `factor` is the triangular R of that
    matrix's QR decomposition: the posterior's sufficient statistic. `samples` keeps rows (x, u, x+) in
    time order, thinned to blocks if there were very many. `low` and `high` span the recorded (x, u).
    """

    factor: Matrix
    count: int
    samples: Matrix
    low: Vector
    high: Vector
    sources: tuple[Source, ...]


@dataclass(frozen=True)
class Finding:
    """One result of a design's check of itself. `severity` is note, warn or fail."""

    code: str
    severity: str
    message: str

    def __post_init__(self) -> None:
        _require_text(self.code, self.severity, self.message)


@dataclass(frozen=True)
class Verdict:
    """`coverage` is the share of held-out steps inside the tube; None where there were no data."""

    findings: tuple[Finding, ...] = ()
    coverage: float | None = None

    def __post_init__(self) -> None:
        if self.coverage is not None and not (isinstance(self.coverage, Real) and 0 <= self.coverage <= 1):
            raise TypeError("a verdict's coverage must be a share.")

    @property
    def level(self) -> str:
        """pass, warn or fail."""
        severities = {finding.severity for finding in self.findings}
        return next((level for level in ("fail", "warn") if level in severities), "pass")

    def __str__(self) -> str:
        lines = [f"  {finding.severity}: {finding.message}" for finding in self.findings]
        return "\n".join([f"verdict: {self.level}", *lines])
