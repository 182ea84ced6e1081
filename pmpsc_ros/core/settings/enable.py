"""The settings under `enable`."""

from dataclasses import dataclass

from .entry import setting
from .kinds import FLAG, TEXT, number


@dataclass(frozen=True)
class Enable:
    topic: str = setting(TEXT, "", "A `std_msgs/Bool` topic. If set, the filter is disabled until it hears true there.")
    invert: bool = setting(FLAG, False, "True on that topic disables and false enables, as with an emergency stop.")
    timeout: float = setting(number(0), 0.0, "Seconds of silence on that topic that disable. 0: its last value holds.")
