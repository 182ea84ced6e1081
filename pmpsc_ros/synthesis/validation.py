"""Whether recorded motion would have stayed inside a design's tube."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from ..core.arrays import Matrix, Vector
from ..core.design import Design
from ..core.errors import RecordingError
from ..core.recording import Recording
from .calibrated import correlation_time
from .evidence import transitions
from .plant import Plant
from .regression import residuals

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Coverage:
    """`errors` has a column for each limit's row, in its own units. `inside` marks steps, for the states."""

    errors: Matrix
    inside: Vector
    by_limit: dict[str, float]
    input_share: float

    @property
    def share(self) -> float:
        return float(self.inside.mean())

    @property
    def at_best(self) -> float:
        """An upper confidence bound on the share. Exits come in runs, and each run counts once."""
        if self.inside.all():
            return 1.0
        runs = min(correlation_time(self.inside[:, None].astype(float)), 25.0)
        count = len(self.inside) / runs
        return float(betaincinv(self.share * count + 1, (1 - self.share) * count, CONFIDENCE))


def coverage(design: Design, disturbances: Sequence[Matrix], margins: Matrix | None = None) -> Coverage:
    """Run each sequence of residuals through the error's dynamics, and compare with the (scaled) margins."""
    plant = Plant(design.settings, design.model, design.envelope)
    gain = plant.scaled_gain(design.K)
    errors = np.vstack([plant.errors(gain, sequence / plant.state_scale) for sequence in disturbances])
    allowed = np.maximum(design.margins.total / plant.units if margins is None else margins, 1e-7)
    upper, lower = np.r_[plant.states.upper, plant.inputs.upper], np.r_[plant.states.lower, plant.inputs.lower]
    within = ~((errors > allowed) & np.isfinite(upper) | (errors < -allowed) & np.isfinite(lower))
    states, inputs = np.hsplit(within, [len(plant.states.names)])
    by_limit = dict(zip(plant.names, within.mean(axis=0).tolist(), strict=True))
    return Coverage(errors * plant.units, np.asarray(states.all(axis=1)), by_limit, float(inputs.all(axis=1).mean()))


@dataclass(frozen=True)
class Validation:
    """`coverage` is the share of `steps` with the state's error inside the tube.

    It has `passed` unless that is clearly below the `promised` one. `reasons` say what differs.
    """

    coverage: float
    steps: int
    promised: float
    passed: bool
    input_coverage: float
    by_limit: dict[str, float]
    glitches: int
    reasons: tuple[str, ...]
    notes: tuple[str, ...]


def validate(design: Design, recordings: Sequence[Recording]) -> Validation:
    if not recordings:
        raise RecordingError("there is no recording to validate on.")
    parts = [transitions(recording, design.settings) for recording in recordings]
    disturbances = [residuals(design.model, part) for part in parts]
    found, promised = coverage(design, disturbances), design.settings.probability.state
    short = found.share < promised
    return Validation(
        coverage=found.share,
        steps=len(found.inside),
        promised=promised,
        passed=found.at_best >= promised,
        input_coverage=found.input_share,
        by_limit=found.by_limit,
        glitches=sum(recording.glitches for recording in recordings),
        reasons=tuple(_reasons(design, found, np.vstack(parts), np.vstack(disturbances))) if short else (),
        notes=tuple(f"{recording.source}: {note}" for recording in recordings for note in recording.notes),
    )


def _reasons(design: Design, found: Coverage, samples: Matrix, disturbances: Matrix) -> list[str]:
    worst = min(design.state_limits.names, key=found.by_limit.__getitem__)
    reasons = [f"the error of `{worst}` is outside its margin at {1 - found.by_limit[worst]:.1%} of the steps."]
    sizes = np.sqrt(np.mean(disturbances**2, axis=0))
    for name, size, variance in zip(design.state_names, sizes, np.diag(design.model.noise), strict=True):
        if size > 1.5 * math.sqrt(variance):
            reasons.append(
                f"`{name}` misses the model by {size:.3g} a step, where the design expects {math.sqrt(variance):.3g}."
            )
    if (seen := design.evidence) is not None:
        for name, column, low, high in zip(design.settings.signal_names, samples.T, seen.low, seen.high, strict=False):
            if max(low - column.min(), column.max() - high) > (high - low) / 2:
                reasons.append(
                    f"`{name}` runs from {column.min():.3g} to {column.max():.3g} here, far outside the "
                    f"{low:.3g} to {high:.3g} that the design learned from. Add such motion to its recordings."
                )
    return reasons
