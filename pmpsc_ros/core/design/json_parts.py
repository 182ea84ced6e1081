"""Dataclasses of arrays to JSON, and checked arrays back from it."""

from __future__ import annotations

import base64
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..arrays import Matrix

_PACKED = ("factor", "samples")


def plain(value: Any, name: str = "") -> Any:
    """`value` as lists, dicts, numbers and text. The large arrays of the evidence become base64."""
    if is_dataclass(value):
        return {item.name: plain(getattr(value, item.name), item.name) for item in fields(value)}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if name in _PACKED:
        return base64.b64encode(value.astype("<f8").tobytes()).decode()
    if isinstance(value, np.ndarray) and np.isinf(value).any():
        return np.where(np.isinf(value), None, value).tolist()  # type: ignore[call-overload]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def array(part: dict[str, Any], name: str, *shape: int, null: float | None = None) -> Matrix:
    """`part[name]` as a finite array of `shape`, where -1 stands for any length. A vector's nulls become `null`."""
    value = part[name]
    missing = [item is None for item in value] if null is not None else False
    if isinstance(value, str):
        result = np.frombuffer(base64.b64decode(value, validate=True), "<f8").reshape(shape)
    else:
        result = np.array(value, dtype=float)
    if result.shape == (0,) and len(shape) == 2:
        result = result.reshape(0, max(shape[1], 0))
    fits = result.ndim == len(shape) and all(want in (-1, have) for want, have in zip(shape, result.shape, strict=True))
    if not fits or not (np.isfinite(result) | np.array(missing, bool)).all():
        raise ValueError(f"`{name}` must hold finite numbers in the shape {shape}.")
    return result if null is None else np.where(missing, null, result)
