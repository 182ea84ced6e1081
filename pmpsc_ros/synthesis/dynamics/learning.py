"""From the evidence to a model."""

from __future__ import annotations

from collections.abc import Callable

from ...core.design.nonlinear_model import NonlinearModel
from ...core.design.parts import Evidence
from ...core.errors import ExcitationError
from ...core.settings import Settings
from ...core.settings.plugin import Dynamics
from .draft import Draft, Link
from .finish import finish
from .fitting import Fit
from .library import Library
from .relations import rates
from .search import Search
from .terms import Term, plain
from .track import Track

MIN_STEPS = 30
MAX_ROWS = 6000
MAX_NUMBERS = 40_000
"""A longer recording is cut down to this many readings, though to no fewer than MIN_ROWS rows."""
MIN_ROWS = 600


def learn_model(
    settings: Settings,
    evidence: Evidence | None,
    dynamics: Dynamics | None = None,
    progress: Callable[[str], None] | None = None,
) -> NonlinearModel:
    """The model that the recordings support. `dynamics` stands in for `model.function`."""
    progress = progress or (lambda _: None)
    assert evidence is not None
    track = usable_track(settings, evidence)
    library = Library(settings, track)
    fit = Search(library, progress).run(Fit(_blank(settings, track), track))
    progress("sizing the model's error")
    return finish(fit, library)


def usable_track(settings: Settings, evidence: Evidence) -> Track:
    if len(evidence.samples) < MIN_STEPS:
        raise ExcitationError(
            f"the recordings hold {len(evidence.samples)} steps, and a nonlinear model needs at least {MIN_STEPS}. "
            "Record about a minute of varied motion."
        )
    rows = min(max(MAX_NUMBERS // len(settings.state.names), MIN_ROWS), MAX_ROWS)
    return Track.from_samples(evidence.samples, settings).shortened(rows)


def _blank(settings: Settings, track: Track) -> Draft:
    """A model in which positions follow their rates, and all other motion is noise."""
    names = settings.state.names
    process = dict(zip(names, (track.strides**2).tolist(), strict=True))
    links, weights, differenced = {}, {}, set()
    for pair in rates(track):
        position, rate = names[pair.position], names[pair.rate]
        links[rate] = Link(position, pair.factor / 2)
        weights[Term(position, (plain(rate),))] = pair.factor
        process[position] = min(process[position], pair.factor**2 * process[rate])
        if pair.differenced:
            differenced.add(rate)
    sensor = {name: 0.01 * process[name] for name in names if name not in differenced}
    return Draft(names, settings.command.names, settings.state.angles, process, sensor, links=links, weights=weights)
