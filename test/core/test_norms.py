"""Norms in `constraints`: what is parsed, how much the polytope loses, and what the filters make of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import Linear, patient

from pmpsc_ros import NominalFilter
from pmpsc_ros.core.design.limits import limits_of
from pmpsc_ros.core.errors import SettingsError
from pmpsc_ros.core.settings.norms import parse_constraint
from pmpsc_ros.reports.summary import margin_table

NAMES = ["a", "b", "c"]
LIMITS = dict.fromkeys([*NAMES, "ua", "ub", "uc"], (-1, 1))
FLYER = Linear(0.7 * np.eye(3), 0.3 * np.eye(3), [0.01] * 3, LIMITS)
norm = np.linalg.norm


@pytest.mark.parametrize(
    ("text", "gauge"),
    [
        *(
            (text, lambda a, b, c: norm([a, b], axis=0) / 0.5)
            for text in (
                "norm(a, b) <= 0.5",
                "a^2 + b^2 <= 0.25",
                "a*a + b*b <= 0.5**2",
                "0.5 >= sqrt(a**2 + b^2)",
                "2*hypot(a, -b) - 1 < 0",
                "norm(a, b)^2 <= 1/4",
            )
        ),
        ("abs(a) <= 0.4", lambda a, b, c: abs(a) / 0.4),
        ("a^2 <= 0.25", lambda a, b, c: abs(a) / 0.5),
        ("abs(a) + 0.2*abs(b - c) <= 0.6", lambda a, b, c: (abs(a) + 0.2 * abs(b - c)) / 0.6),
        ("norm(a, b) + 0.3*abs(c) <= 0.6", lambda a, b, c: (norm([a, b], axis=0) + 0.3 * abs(c)) / 0.6),
        ("norm(a, b, c) <= 0.7", lambda a, b, c: norm([a, b, c], axis=0) / 0.7),
        ("(a - 0.2)^2 + 4*(b + 0.1)^2 <= 0.36", lambda a, b, c: norm([a - 0.2, 2 * (b + 0.1)], axis=0) / 0.6),
        ("norm(a, b) <= 0.4*(c + 1)", lambda a, b, c: norm([a, b], axis=0) / (0.4 * (c + 1))),
        ("-0.5 <= 2*(a - b) <= 0.5", lambda a, b, c: abs(a - b) / 0.25),
    ],
)
def test_the_polytope_lies_inside_the_norm_and_loses_under_two_percent(text, gauge):
    limits = limits_of(FLYER.settings(constraints=[text]), NAMES)
    points = np.random.default_rng(0).uniform(-1, 1, (40_000, 3))
    inside, size = (limits.excess(points) <= 0).all(axis=1), gauge(*points.T)
    assert size[inside].max() <= 1 and size[~inside].min() > 0.98 and set(limits.names[3:]) == {text}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("norm(a, b) >= 0.5", "not convex"),
        ("a^2 - b^2 <= 1", "not convex"),
        ("0.1 <= norm(a, b) <= 0.5", "only an upper bound"),
        ("norm(a, b) <= 0", "above zero"),
        ("a^2 + b <= 1", "bounded from above by a number"),
        ("a^3 <= 1", "only power"),
        ("norm(a, b, c, a + b) <= 1", "limit is 3"),
        ("norm(a, b, c) + norm(a, b) <= 1", "faces"),
        ("norm(a, ua) <= 1", "mixes states and inputs"),
        ("norm(a, d) <= 1", "`d` is not a state"),
        ("norm(a, b <= 1", "is missing"),
        ("sin(a) <= 1", "none of the functions"),
        ("norm(a*b) <= 1", "not linear"),
        ("norm(a, b) <= 1e999", "finite"),
        ("(" * 4000 + "a <= 1", "nested"),
    ],
)
def test_what_is_no_convex_norm_is_refused_with_its_cause(text, cause):
    with pytest.raises(SettingsError, match=cause):
        FLYER.settings(constraints=[text])


@given(st.lists(st.sampled_from([*"ab()^2,*/+-0", "norm(", "abs(", "sqrt(", "1e308", " ", "<= 1"]), max_size=14))
def test_any_text_gives_finite_rows_or_a_settings_error(tokens):
    try:
        rows = parse_constraint("".join(tokens) + " <= 2", NAMES)
    except SettingsError:
        return
    assert rows and all(np.isfinite([row.upper, *row.weights.values()]).all() for row in rows)


@pytest.mark.parametrize("kind", ["probabilistic", "nonlinear"])
@pytest.mark.parametrize("signals", ["a, b", "a, b, c", "ua, ub"])
def test_a_norm_holds_in_every_direction_and_is_reported_by_its_text(kind, signals):
    text, columns = f"norm({signals}) <= 0.5", [list(LIMITS).index(name) for name in signals.split(", ")]
    design = FLYER.design(filter=kind, constraints=[text], horizon=12)
    turning = lambda step, x: [np.cos(step / 40), np.sin(step / 40), 0.5 * np.sin(step / 23)]  # noqa: E731
    states, results = FLYER.drive(patient(design), turning, 300, seed=0, start=np.zeros(3))
    sizes = norm(np.hstack([states, [result.command for result in results]])[:, columns], axis=1)
    assert np.mean(sizes > 0.5) <= (0 if "u" in signals else 0.02) and np.median(sizes) > 0.43
    assert np.mean([result.certified for result in results]) > 0.97
    assert np.mean([result.binding == text for result in results]) > 0.9
    assert [row[0] for row in margin_table(design)].count(text) == 1


def test_the_nominal_filter_keeps_a_norm():
    pytest.importorskip("casadi")
    settings = FLYER.settings(constraints=["a^2 + b^2 <= 0.25"], horizon=8)
    guard = NominalFilter(settings, lambda x, u: 0.7 * x + 0.3 * u, deadline=1e3)
    states, _ = FLYER.drive(guard, lambda *_: [1, 0.6, 0], 12, start=np.zeros(3))
    assert 0.48 < norm(states, axis=1).max() <= 0.5
