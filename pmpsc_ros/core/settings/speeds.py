"""Which states are speeds. A model cannot tell: a speed under an acceleration is a position under a speed."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from .sources import state_sources

if TYPE_CHECKING:
    from .settings import Settings

_SPEED_FIELD = r"twist|velocit|speed"
_POSITION_FIELD = r"pos(e|ition)|transform|orientation"
_SPEED_NAME = r"[vw](_?[xyz])?\d*|(.*_)?(vel|velocity|speed|omega)(_.*|\d*)|.*_(rate|dot)"


def speeds_of(settings: Settings) -> tuple[str, ...]:
    """`state.speeds`, or else those that a state's field suggests, or else its name."""
    if "state.speeds" in settings.given:
        return settings.state.speeds
    names = settings.state.names
    fields = {name: path for row in state_sources(settings) for name, path in zip(row.names, row.fields, strict=False)}

    def is_speed(name: str) -> bool:
        path = re.sub(r"\[[^\]]*\]", "", fields.get(name, ""))
        if re.search(_SPEED_FIELD, path):
            return True
        coordinate = name in ("v", "w") and "u" in names  # as in an image
        return not (coordinate or re.search(_POSITION_FIELD, path)) and bool(re.fullmatch(_SPEED_NAME, name, re.I))

    return tuple(filter(is_speed, names))
