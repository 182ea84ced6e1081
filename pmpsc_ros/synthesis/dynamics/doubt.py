"""What is not known of the weights: of the chosen terms, and of left-out ones that the data could have hidden."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Matrix, Vector
from .fitting import Fit
from .library import Library
from .subset import MAX_INFLATION, Problem, inverse
from .support import Zone, widened
from .terms import Product, Term, Values, Variable, plain, product, signals_of
from .track import root_mean_square

LEFT_OUT = 3  # in each equation
MAX_RELEVANT = 8
PROBES = 500
MAX_HIDDEN_SHARE = 0.5
"""Whatever the data, a left-out term is expected to stay under this share of its state's usual step."""
NEGLIGIBLE = 0.03
"""A direction of doubt is left out if it matters this much less than its equation's largest."""


def find_doubt(fit: Fit, library: Library, zones: dict[Variable, Zone]) -> dict[Term, Vector]:
    """Each term's row of a root of the weights' covariance. It has a block for each equation."""
    draft, probes = fit.draft, _probes(fit, library, zones)
    extras = [Term(name, factors) for name in draft.states for factors in _suspects(fit, library, name)]
    terms = list(dict.fromkeys([*draft.weights, *extras]))
    present = np.arange(len(terms)) < len(draft.weights)
    start = np.array([draft.weights.get(term, 0.0) for term in terms])
    problem = Problem(*fit.run.normal_equations(*fit.pushes(terms)), start)
    information, score = problem.information.sum(axis=0), problem.scores.sum(axis=0)
    features = probes.products(term.factors for term in terms)
    strides = np.array([fit.stride(term.target) for term in terms])
    information += np.diag(~present * (root_mean_square(features.T) / (MAX_HIDDEN_SHARE * strides)) ** 2)

    # A state shares a block with its hidden rate, since their terms can stand in for one another.
    owners = {name: hidden.source.signals[0] for name, hidden in draft.hidden.items() if hidden.kind == "rate"}
    groups = np.array([owners.get(term.target, term.target) for term in terms])
    inflation = np.ones(len(terms))
    inflation[present] = np.clip(problem.inflation(present), 1.0, MAX_INFLATION)
    kept, roots = [], []
    for group in dict.fromkeys(groups):
        own, chosen = groups == group, present.copy()
        for _ in range(LEFT_OUT):
            if len(left := np.flatnonzero(own & ~chosen)):
                chosen[left[_harms(information, score, features, chosen, own, left).argmax()]] = True
        covariance = inverse(information[np.ix_(chosen, chosen)])
        shift = covariance @ (score * ~present)[chosen]  # where the weights would go if the terms were let in
        covariance = covariance * inflation[own & present].mean() if (own & present).any() else covariance
        covariance = (covariance + np.outer(shift, shift))[np.ix_(own[chosen], own[chosen])]
        members = np.flatnonzero(own & chosen)
        targets = np.array([terms[index].target for index in members])
        sizes = features[members] @ features[members].T * (targets[:, None] == targets)
        kept += [terms[index] for index in members]
        roots.append(_root(covariance, sizes))
    return dict(zip(kept, block_diag(*roots), strict=True))


def _suspects(fit: Fit, library: Library, target: str) -> list[Product]:
    """An offset, the state's own term, errors in what is known, and curvature in what drives the state."""
    draft = fit.draft
    if target in draft.lags:
        return []
    own = [term.factors for term in draft.terms if term.target == target]
    if target in {link.position for link in draft.links.values()}:
        return own  # the rest comes through its rate
    relevant = list(dict.fromkeys(factor for factors in own for factor in factors if factor.kind == "lin"))
    relevant = relevant[:MAX_RELEVANT]
    found = [(), *own, *((factor,) for factor in relevant), *((factor,) * 3 for factor in relevant)]
    found += [product(*pair) for pair in combinations_with_replacement(relevant, 2)]
    found += [product(*factors, factor) for factors in own if len(factors) > 1 for factor in relevant]
    feeling = {term.target for term in draft.terms if target in signals_of(term.factors)}
    if feeling and target not in feeling and target not in draft.angles:
        found.append((plain(target),))
    return found


def _harms(information: Matrix, score: Vector, features: Matrix, chosen: Vector, own: Vector, left: Vector) -> Vector:
    """The mean square, at the probes, of what each left-out term could add that the chosen ones do not mimic."""
    overlap = information[np.ix_(chosen, left)]
    shares = inverse(information[np.ix_(chosen, chosen)]) @ overlap
    novelty = np.maximum(information[left, left] - (overlap * shares).sum(axis=0), 1e-12 * information[left, left])
    novelty = np.maximum(novelty, 1e-300)
    new = features[left] - shares[own[chosen]].T @ features[own & chosen]
    return np.mean(new**2, axis=1) * (1 + score[left] ** 2 / novelty) / novelty


def _root(covariance: Matrix, sizes: Matrix) -> Matrix:
    """A root of the covariance, without the directions that are small in the quadratic form `sizes`."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    effects, turns = np.linalg.eigh(root.T @ sizes @ root)
    return root @ turns[:, effects > NEGLIGIBLE**2 * effects.max()]


def _probes(fit: Fit, library: Library, zones: dict[Variable, Zone]) -> Values:
    """Points spread over all that a plan may visit, in combinations that the recordings may never have had."""
    draft, rng, signals = fit.draft, np.random.default_rng(0), {}
    for name in draft.signals:
        seen, limits = widened(fit.values.signals[name]), library.settings.limit(name)
        low, high = np.where(np.isfinite(limits), limits, seen)
        if zone := zones.get(plain(name)):
            low, high = np.clip([zone.lower, zone.upper], low, high)
        signals[name] = low + (high - low) * rng.random(PROBES)
    for name, gap in library.gaps.items():
        if zone := zones.get(gap):
            signals[name] = signals[library.follows[name]] + rng.uniform(zone.lower, zone.upper, PROBES)
    for name in draft.lags:
        if (source := draft.hidden[name].source).kind == "lin":
            signals[name] = Values(signals)[source] - rng.uniform(*widened(fit.values[source.minus(name)]), PROBES)
    return Values(signals)
