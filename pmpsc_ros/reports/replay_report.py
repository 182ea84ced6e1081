"""A replay's report: what the filter would have changed, and whether its model fits."""

from __future__ import annotations

from ..core.settings import Settings
from ..recordings.replay import Findings
from ..recordings.run import Run
from .page import Page
from .run_report import add_events, signals_figure


def replay_report(findings: Findings, run: Run, settings: Settings) -> str:
    page = Page(f"Safety filter replay: {run.source}")
    page.paragraph(" ".join(findings.lines()), "pass" if findings.passed else "fail")
    for failure in findings.failures:
        page.paragraph(f"Failed: {failure}", "fail")
    for note in findings.notes:
        page.paragraph(note, "warn")
    page.paragraph(
        "The robot followed the recorded commands, so each tick is judged from where it really was. "
        "In control, the filter's first correction would have changed all that came after."
    )
    page.section("Why")
    for heading, counts in (("outcome", findings.reasons), ("limit that caused a change", findings.limits)):
        if counts:
            rows = ((name, str(count), f"{count / findings.ticks:.1%}") for name, count in counts.items())
            page.table([(heading, "ticks", "share"), *rows])
    page.table(findings.changes())
    page.section("What it would have done", "In the shaded spans it would not have passed the proposal as certified.")
    page.figure(signals_figure(run, settings, "would send"), "States, commands and tube use over the recording")
    add_events(page, run)
    return page.html()
