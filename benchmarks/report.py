"""Markdown tables, a row at a time."""

import numpy as np


def header(*cells: str) -> None:
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: object) -> None:
    print(
        "| "
        + " | ".join(
            f"{cell:.3g}"
            if isinstance(cell, float) and cell < 1000
            else f"{cell:.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in cells
        )
        + " |",
        flush=True,
    )


def timing_table(title: str, times: dict[str, list[float]], failures: dict[str, int]) -> None:
    """`times` are each tool's steps in seconds, ours among them."""
    print(f"\n{title}:\n")
    header("", "steps", "median (ms)", "p99 (ms)", "worst (ms)", "failures", "times ours, median", "times ours, p99")
    ours = 1e3 * np.quantile(times["pmpsc_ros"], [0.5, 0.99])
    for name, seconds in times.items():
        figures = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
        row(name, len(seconds), *figures, failures[name], *(figures[:2] / ours))
