"""The settings under `recording`."""

from dataclasses import dataclass

from .entry import setting
from .kinds import FLAG, TEXTS, choice, number


@dataclass(frozen=True)
class Recordings:
    paths: tuple[str, ...] = setting(
        TEXTS, (), "Bags or CSV files for the designer node, or for `pmpsc design` given none.", live=True
    )
    clock: str = setting(choice("receive", "header"), "receive", "Which time a bag's messages take.")
    max_gap: float = setting(number(0), 0.0, "Seconds between states that make a gap. 0: from the recorded rate.")
    command_hold: float = setting(number(0), 0.0, "Seconds for which the actuator obeys a command. 0: until the next.")
    drop_glitches: bool = setting(FLAG, True, "Leave out single wild samples of the state.")
