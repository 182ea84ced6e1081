"""Recorded motion on the filter's time grid: what readers produce and what synthesis consumes."""

from dataclasses import dataclass

from .arrays import Matrix


@dataclass(frozen=True)
class Stretch:
    """Samples `dt` apart with no gap between them.

    `states` has one more row than `commands`: `commands[k]` is sent at `states[k]` and held until
    `states[k + 1]`. `start` is the first sample's time in seconds from the start of the recording.
    `repaired` lists the rows of `states` in which a glitch was replaced.
    """

    states: Matrix
    commands: Matrix
    start: float = 0.0
    repaired: tuple[int, ...] = ()


@dataclass(frozen=True)
class Recording:
    """One bag, file or set of rollouts.

    `glitches` counts the sensor samples that were left out. `notes` are sentences for the user about
    anything else that was left out, repaired or assumed.
    """

    source: str
    stretches: tuple[Stretch, ...]
    glitches: int = 0
    notes: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        return sum(len(stretch.commands) for stretch in self.stretches)
