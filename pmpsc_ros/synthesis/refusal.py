"""Why no room is left, and what would help."""

from __future__ import annotations

import numpy as np

from ..core.design.parts import Margins
from ..core.errors import NoRoomError
from .plant import Plant
from .regression import Posterior, quoted
from .steady import MIN_DEPTH, SteadyStates

MAX_LINES = 40


def no_room(plant: Plant, margins: Margins, steady: SteadyStates, posterior: Posterior | None) -> NoRoomError:
    """`margins` are scaled, and `steady` is inside the limits less those margins."""
    widths = steady.limits.upper - steady.limits.lower
    empty = [row for row, width in enumerate(widths) if width < 2 * MIN_DEPTH]
    rows = empty or [plant.names.index(name) for name in steady.tight]
    lines = [] if empty else [f"no steady state fits inside what the tube leaves of {quoted(steady.tight)}."]
    for row in rows[:MAX_LINES]:
        noise, model = margins.noise[row] * plant.units[row], margins.model[row] * plant.units[row]
        allowed = f" of the {plant.units[row]:.3g} allowed" if np.isfinite(widths[row]) else ""
        lines.append(
            f"no room is left for `{plant.names[row]}`: the tube needs {noise + model:.3g}{allowed} "
            f"(noise {noise:.3g}, model error {model:.3g})."
        )
    if len(rows) > MAX_LINES:
        lines.append(f"The same goes for {quoted([plant.names[row] for row in rows[MAX_LINES:]])}.")
    lines.append(_advice(plant, bool(margins.model[rows].sum() > margins.noise[rows].sum()), posterior))
    return NoRoomError("\n".join(lines), [plant.names[row] for row in rows])


def _advice(plant: Plant, model_dominates: bool, posterior: Posterior | None) -> str:
    tube = plant.settings.tube
    if tube.method == "paper":
        return "The paper's tube is very cautious. Use the default, `tube.method: bayesian`, or record much more."
    if model_dominates and tube.nonlinear != "none":
        return "Model error dominates. Narrow the limits to where the plant is nearly linear."
    if model_dominates and posterior is not None:
        doubt = np.linalg.norm(plant.scaled_posterior(posterior).root[1:], axis=1)
        name = plant.settings.signal_names[int(doubt.argmax())]
        advice = (
            f"Model error dominates, and `{name}` has the least excitation for its range. "
            f"Record more with `{name}` varied by itself, or narrow `limits.{name}`."
        )
    else:
        advice = "Noise dominates. Widen these limits, lower `probability`, or measure the state more precisely."
    if tube.method == "bayesian" and posterior is not None:
        advice += " `tube.method: calibrated` is often tighter, but holds only for motion like the recording's."
    return advice
