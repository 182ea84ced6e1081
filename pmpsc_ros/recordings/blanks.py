"""Empty messages made from their definitions, for work on a type where ROS is not installed."""

from __future__ import annotations

import array
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class DefinedType:
    """Call it for a message of zeros. `store` is a type store of `rosbags`. Arrays without a fixed size can grow."""

    full_name: str
    store: Any

    def __call__(self) -> Any:
        return self._message(self.full_name)

    def new_entry(self, owner: Any, field: str) -> Any:
        _, (entry, _) = dict(self.store.fielddefs[owner.__msgtype__][1])[field]
        return self._zero(entry)

    def _message(self, name: str) -> Any:
        return self.store.types[name](*(self._zero(field) for _, field in self.store.fielddefs[name][1]))

    def _zero(self, description: Any) -> Any:
        form, detail = description
        if form.name == "NAME":
            return self._message(detail)
        if form.name == "BASE":
            return "" if "string" in detail[0] else 0.0 if "float" in detail[0] else 0
        entry, size = self._zero(detail[0]), detail[1] if form.name == "ARRAY" else 0
        if not isinstance(entry, int | float):
            return [self._zero(detail[0]) for _ in range(size)]
        return np.full(size, entry) if size else array.array("d" if isinstance(entry, float) else "q")
