"""What the tick needs from a method and from an estimate of the state.

A method finds and checks plans from its estimate. It knows nothing of time, faults or certificates.
States are the settings' named ones, in the user's units. A path has one in each row, with no angle wrapped.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any, Protocol

from .arrays import Matrix, Vector
from .design.limits import Polytope
from .design.parts import Envelope
from .settings import Settings


class Outcome(IntEnum):
    """Which plan a command belongs to."""

    PASSED = 0
    CORRECTED = 1
    STORED = 2
    UNCHECKED = 3
    """To none. Only the tick gives such commands."""


class Doubt(str, Enum):
    """An assumption of the promise that a method or an estimate sees broken. The values are those of `Status`."""

    LIMITS = "outside_limits"
    ENVELOPE = "outside_envelope"
    FEEDBACK = "feedback_gap"
    MODEL = "model_mismatch"
    MARGIN = "resting"
    """The plan's next state lies in a margin, because rest is on that limit."""
    OBSTACLE = "too_close"
    """The plan lacks a margin from an obstacle or from unseen space, and only comes no closer."""
    PLAN = "recovering"
    """The command is a best effort that failed the check."""


@dataclass(slots=True, eq=False)
class Answer:
    """A plan's first command. The tick keeps its arrays, and clips a command that `may_exceed` the input limits.

    `tube_use` is the error as a share of its margin, and `binding` the limit that caused a correction.
    """

    command: Vector
    outcome: Outcome
    nominal_state: Vector
    tube_use: float = 0.0
    binding: str = ""
    may_exceed: bool = False
    doubt: Doubt | None = None


class Estimate(Protocol):
    """All that is known of the state. Each tick calls `update` or `coast`, and then `sent`."""

    @property
    def state(self) -> Vector | None:
        """The state at this tick; None while it is unknown."""

    @property
    def doubt(self) -> Doubt | None:
        """Whether the last measurement shows the state to be beyond a limit, or outside the envelope."""

    @property
    def last_sent(self) -> Vector:
        """The newest command, from which the next one's rate is measured."""

    def update(self, measured: Vector) -> bool:
        """Take this tick's measurement. If it is not finite or absurd, change nothing and return False."""

    def coast(self) -> None:
        """Go on by the model alone. `state` becomes None if that gives nothing usable."""

    def forget(self) -> None:
        """Drop the state, but not the commands in flight."""

    def sent(self, command: Vector) -> None:
        """This tick's command. The array is the estimate's to keep."""

    def amend(self, command: Vector) -> None:
        """After `sent`: the actuator got this in place of that command."""

    def onward(self, then: Vector, steps: int) -> Matrix:
        """After `sent`, the path from the next tick through the commands in flight, and on for `steps` of `then`."""

    def assume_sent(self, command: Vector) -> None:
        """Take every earlier command, also those in flight, to have been this one."""

    def surprise(self) -> float:
        """The last measurement's largest distance from its prediction, in standard deviations."""

    def predicted(self) -> Vector | None:
        """After `sent`, the next tick's measurement."""

    def carried_forward(self, measured: Vector, ticks: float) -> Vector:
        """After `sent`, a sample that is this share of a tick old, brought up to now."""

    def rollout(self, first: Vector, then: Vector, steps: int) -> Matrix:
        """The path from now through the commands in flight, and on for `steps`: one of `first`, the rest of `then`.

        Where a rate is limited, the commands ramp towards those.
        """

    def take_over(self, old: Any) -> None:
        """Go on from the estimate of the filter that is being replaced, without changing it."""


class Surroundings(Protocol):
    """What a method knows of obstacles. It is up to date once the estimate is."""

    fault: str
    """Which source is silent or was refused; empty if none."""

    def observe(self, reading: Any, source: str | None, age: float) -> None:
        """Use a reading at the next tick."""

    def allows(self, path: Matrix, idling: bool) -> bool:
        """Whether a path from the present state stays clear, or at least comes no closer to anything."""

    def is_named(self, binding: str) -> bool:
        """Whether an answer's `binding` is an obstacle."""

    def nearest(self) -> str:
        """The fault, or else the nearest obstacle, in words."""


class Method(Protocol):
    """Plans from the estimate that it was built with."""

    settings: Settings
    envelope: Envelope
    """Sets the scale of each state, then of each input."""
    state_limits: Polytope
    input_limits: Polytope
    inner_input: Vector
    """An input inside its limits, towards which a command is clipped."""
    margins: Vector
    """The distance that a plan at rest keeps from each of the state limits' rows."""
    noise_std: Vector
    """How far each state's measurement is from its prediction, as a rule."""
    probability: float
    """The chance that a certified step promises; NaN where it promises none."""
    deadline: float
    """Seconds that the search for a plan may take."""
    memory: float
    """Steps for which `tube_use` stays alike."""
    adapts: bool
    """Whether it widens its own margins after a miss, so that only a lasting run of them shows a mismatch."""
    falls: bool
    """Whether the plant runs away without feedback."""
    lasting: Matrix
    """What one step of each input leaves in each state for good, in half ranges."""
    covers_rest: bool
    """False if the idle command, or the rest that it always leads to, lies in a margin: a speed with `min: 0`."""

    def step(self, wanted: Vector) -> Answer | None:
        """The checked command nearest to `wanted`, which is finite; None if there is no plan, new or stored."""

    def shortcut(self, measured: Vector, wanted: Vector) -> Answer | None:
        """After a certified step: the estimate's `update` and `step` in one, for any values.

        None, with nothing changed, unless the error is inside the tube and nothing is in doubt.
        """

    def nearest(self, wanted: Vector) -> tuple[Vector, str] | None:
        """Before `step`, the command that a new plan would give, and the limit that binds it. No time passes."""

    def stop(self, idle: Vector, first: Vector | None = None) -> tuple[Vector, Matrix]:
        """The best effort to come to rest where the robot is: its first command and its path. Nothing is stored.

        The path starts one step after that command acts, and always has the same length. With `first`,
        that is the command, and the stop begins a step later.
        """

    def way_back(self, idle: Vector) -> Vector:
        """The best effort to get inside the limits. The tick keeps it from breaking those that hold."""

    def forget(self) -> None:
        """Drop the plan: its command was not sent, or its assumptions broke. The next step starts afresh."""

    def reset(self) -> None:
        """Forget all, warm starts included, as for a new episode."""

    def take_over(self, old: Any) -> None:
        """After `reset`, keep what is worth keeping of the method that is being replaced."""

    def plan(self) -> tuple[Matrix, Matrix] | None:
        """The last step's N + 1 states and N inputs."""

    def tube(self) -> Matrix | None:
        """The margin on each state at each of the plan's N + 1 stages; None where `margins` holds at all of them."""

    def jacobian(self) -> Matrix:
        """d command / d wanted at the last step."""
