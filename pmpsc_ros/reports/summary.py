"""A design in words and in a table, for the terminal and for the report."""

from __future__ import annotations

from ..core.design import Design


def headline(design: Design) -> str:
    settings, evidence, terminal = design.settings, design.evidence, design.terminal
    origin = "a known model" if settings.model.A or evidence is None else f"{evidence.count} steps"
    grown = f", grown by {len(terminal.points)} points" if len(terminal.points) else ""
    return (
        f"From {origin} at dt = {settings.dt:g} s: "
        f"a {settings.tube.method} tube at {settings.probability.state * 100:.6g}%, "
        f"horizon {settings.horizon}, terminal set `{terminal.kind}`{grown}."
    )


def margin_table(design: Design) -> list[tuple[str, ...]]:
    """A header, then a row for each limit."""
    limits = [
        row
        for part in (design.state_limits, design.input_limits)
        for row in zip(part.names, part.lower, part.upper, strict=True)
    ]
    rows = [
        (
            name,
            f"{low:.4g} to {high:.4g}",
            f"{noise:.3g}",
            f"{model:.3g}",
            "{:.4g} to {:.4g}".format(*design.tightened[name]),
        )
        for (name, low, high), noise, model in zip(limits, design.margins.noise, design.margins.model, strict=True)
    ]
    return [("limit", "allowed", "noise", "model error", "left to the plan"), *rows]
