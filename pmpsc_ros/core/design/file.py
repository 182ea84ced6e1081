"""The design file: versioned JSON. docs/design-file.md describes it."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, Protocol

import numpy as np

from ..arrays import Matrix
from ..errors import DesignFileError
from ..settings import Settings, parse_values
from .limits import limits_of
from .parts import Envelope, Evidence, Finding, LinearModel, Margins, Source, TerminalSet, Verdict

FORMAT = "pmpsc_ros design"
VERSION = 1
MAX_BYTES = 128 * 2**20
TERMINAL_KINDS = ("steady", "origin", "invariant", "settling")


class Parts(Protocol):
    """What a file holds of a design."""

    @property
    def settings(self) -> Settings: ...
    @property
    def K(self) -> Matrix: ...
    @property
    def evidence(self) -> Evidence | None: ...
    @property
    def verdict(self) -> Verdict: ...


def encode(design: Parts) -> str:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "settings": _portable(design.settings.given),
        "verdict": {"level": design.verdict.level, **asdict(design.verdict)},
        "gain": design.K.tolist(),
        **{name: _part(getattr(design, name)) for name in ("model", "envelope", "margins", "terminal")},
        "evidence": design.evidence and _part(design.evidence),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _portable(values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings without those that name code or files: opening a design must reach for neither."""
    local = ("model.function", "filter", "design", "recording.paths", "sim.", "planner.")
    return {name: value for name, value in values.items() if not name.startswith(local)}


def _part(part: Any) -> dict[str, Any]:
    result = {}
    for item in fields(part):
        value = getattr(part, item.name)
        if item.name in ("factor", "samples"):
            value = base64.b64encode(value.astype("<f8").tobytes()).decode()
        elif item.name == "sources":
            value = [asdict(source) for source in value]
        result[item.name] = value.tolist() if isinstance(value, np.ndarray) else value
    return result


def decode(text: str, source: str) -> dict[str, Any]:
    """The fields of a Design, each checked for its shape and for sense."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as cause:
        raise DesignFileError(f"{source} is not a design file: it is not whole JSON ({cause}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DesignFileError(f"{source} is not a design file. Make one with `pmpsc design`.")
    if document.get("version") != VERSION:
        raise DesignFileError(
            f"{source} has format version {document.get('version')}, and this release reads version {VERSION}. "
            "Update pmpsc_ros."
        )
    try:
        return _fields(document)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as cause:
        problem = f"{cause} is missing." if isinstance(cause, KeyError) else cause
        raise DesignFileError(f"{source} is damaged: {problem} Design again with `pmpsc design`.") from None


def _array(part: dict[str, Any], name: str, *shape: int) -> Matrix:
    """`part[name]` as a finite array of `shape`, where -1 stands for any length."""
    value = part[name]
    if isinstance(value, str):
        array = np.frombuffer(base64.b64decode(value, validate=True), "<f8").reshape(shape)
    else:
        array = np.array(value, dtype=float)
    if array.size == 0 and len(shape) == 2:
        array = array.reshape(0, max(shape[1], 0))
    fits = array.ndim == len(shape) and all(want in (-1, have) for want, have in zip(shape, array.shape, strict=True))
    if not fits or not np.isfinite(array).all():
        raise ValueError(f"`{name}` must hold finite numbers in the shape {shape}.")
    return array


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    settings = Settings.from_dict(_portable(parse_values(document["settings"])))
    n, m = len(settings.state.names), len(settings.command.names)
    rows = sum(len(limits_of(settings, names).names) for names in (settings.state.names, settings.command.names))

    part = document["model"]
    model = LinearModel(
        _array(part, "A", n, n), _array(part, "B", n, m), _array(part, "offset", n), _array(part, "noise", n, n)
    )
    gain = _array(document, "gain", m, n)
    if np.abs(np.linalg.eigvals(model.A + model.B @ gain)).max() >= 1:
        raise ValueError("its gain does not stabilise its model.")
    envelope = Envelope(*(_array(document["envelope"], name, n + m) for name in ("low", "high")))
    margins = Margins(*(_array(document["margins"], name, rows) for name in ("noise", "model")))
    if (envelope.half <= 0).any() or (margins.noise < 0).any() or (margins.model < 0).any():
        raise ValueError("it has a negative margin or an empty envelope.")

    part = document["terminal"]
    if part["kind"] not in TERMINAL_KINDS:
        raise ValueError(f"its terminal set is of the unknown kind {part['kind']!r}.")
    points = _array(part, "points", -1, n)
    terminal = TerminalSet(
        part["kind"],
        _array(part, "state", n),
        _array(part, "input", m),
        points,
        _array(part, "point_inputs", len(points), m),
        _array(part, "successors", len(points), -1),
    )

    evidence = None
    if part := document["evidence"]:
        width = 2 * n + m
        evidence = Evidence(
            _array(part, "factor", width + 1, width + 1),
            int(part["count"]),
            _array(part, "samples", -1, width),
            _array(part, "low", n + m),
            _array(part, "high", n + m),
            tuple(Source(**{**source, "notes": tuple(source["notes"])}) for source in part["sources"]),
        )
    part = document["verdict"]
    verdict = Verdict(tuple(Finding(**finding) for finding in part["findings"]), part["coverage"])
    return {
        "settings": settings,
        "model": model,
        "K": gain,
        "envelope": envelope,
        "margins": margins,
        "terminal": terminal,
        "evidence": evidence,
        "verdict": verdict,
    }
