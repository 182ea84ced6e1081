"""What is not known of the weights: of the chosen terms, and of left-out ones that the data could have hidden."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Matrix, Vector
from .fitting import Fit
from .library import Library
from .subset import MAX_INFLATION, Problem, inverse
from .support import Zone, probes_of
from .terms import Product, Term, Variable, product, signals_of
from .track import root_mean_square

LEFT_OUT, MOST_LEFT_OUT = 2, 8  # in each equation
HARMLESS = 0.7
"""Beyond the first few, a term stays out if its doubt is under this share of the estimate's usual error."""
MAX_RELEVANT = 8
MAX_HIDDEN_SHARE = 0.5
"""Whatever the data, a left-out term is expected to stay under this share of its state's usual step."""
TOLD_ERROR = 0.2
"""Before the data, a term of the user's own model is taken to be right to within this share."""
NEGLIGIBLE = 0.03
"""A direction of doubt is left out if it matters this much less than its equation's largest."""


def find_doubt(fit: Fit, library: Library, zones: dict[Variable, Zone]) -> dict[Term, Vector]:
    """Each term's row of a root of the weights' covariance. It has a block for each equation."""
    draft, probes = fit.draft, probes_of(fit, library, zones)
    extras = [Term(name, factors) for name in draft.states for factors in _suspects(fit, library, name)]
    extras = [term for term in extras if term not in draft.fixed]
    terms = list(dict.fromkeys([*draft.weights, *sorted(draft.told), *extras]))
    told = np.array([term in draft.told for term in terms])
    present = np.arange(len(terms)) < len(draft.weights)
    start = np.array([draft.weights.get(term, 0.0) for term in terms])
    problem = Problem(*fit.run.normal_equations(*fit.pushes(terms)), start)
    information, score = problem.information.sum(axis=0), problem.scores.sum(axis=0)
    features = probes.products(term.factors for term in terms)
    strides = np.array([fit.stride(term.target) for term in terms])
    precisions = (root_mean_square(features.T) / (MAX_HIDDEN_SHARE * strides)) ** 2
    precisions[told] = [(TOLD_ERROR * draft.fixed[term]) ** -2 for term in terms if term in draft.told]
    information += np.diag(~present * precisions)

    # A hidden state shares a block with the state that it serves, since their terms can stand in for one another.
    owners = {name: library.main.get(draft.origin(name), draft.origin(name)) for name in draft.hidden}
    owners = {name: owner for name, owner in owners.items() if owner in draft.named}
    groups = np.array([owners.get(term.target, term.target) for term in terms])
    targets = np.array([term.target for term in terms])
    inflation = np.ones(len(terms))
    inflation[present] = np.clip(problem.inflation(present), 1.0, MAX_INFLATION)
    kept, roots = [], []
    for group in dict.fromkeys(groups):
        own, chosen = groups == group, present | told
        misfit, usual = 1.0, _innovation(fit, group)
        for count in range(MOST_LEFT_OUT):
            if not len(left := np.flatnonzero(own & ~chosen)):
                break
            harms, surprises = _harms(information, score, features, chosen, targets, left)
            if not count:
                misfit = float(np.clip(surprises.mean(), 1.0, MAX_INFLATION))
            if count >= LEFT_OUT and misfit * harms.max() < (HARMLESS * usual) ** 2:
                break
            chosen[left[harms.argmax()]] = True
        if not (own & chosen).any():
            continue
        covariance = inverse(information[np.ix_(chosen, chosen)])
        shift = covariance @ (score * ~present)[chosen]  # where the weights would go if the terms were let in
        covariance *= misfit * (inflation[own & present].mean() if (own & present).any() else 1.0)
        covariance = (covariance + np.outer(shift, shift))[np.ix_(own[chosen], own[chosen])]
        members = np.flatnonzero(own & chosen)
        sizes = features[members] @ features[members].T * (targets[members, None] == targets[members])
        kept += [terms[index] for index in members]
        roots.append(_root(covariance, sizes))
    return dict(zip(kept, block_diag(*roots), strict=True))


def _suspects(fit: Fit, library: Library, target: str) -> list[Product]:
    """An offset, the state's own term, errors in what is known, and curvature in what drives the state."""
    draft = fit.draft
    if target not in draft.open:
        return []
    own = [term.factors for term in draft.terms if term.target == target]
    if target in draft.positions:
        return []  # its doubt comes through its rate
    relevant = list(dict.fromkeys(factor for factors in own for factor in factors if factor.kind == "lin"))
    felt = set(draft.inputs).union(*(signals_of(term.factors) for term in draft.terms))
    relevant = relevant[:MAX_RELEVANT]
    found = [(), *own, *((factor,) for factor in relevant), *((factor,) * 3 for factor in relevant)]
    found += [(variable,) for variable in library.linear(draft) if set(variable.signals) <= felt]
    found += [product(*pair) for pair in combinations_with_replacement(relevant, 2)]
    found += [product(*factors, factor) for factors in own if len(factors) > 1 for factor in relevant]
    return found


def _innovation(fit: Fit, state: str) -> float:
    """How far the state's estimate usually is off, with a step's noise."""
    index = fit.draft.states.index(state)
    return float(np.median(fit.run.covariances[:, index, index]) + fit.draft.process[state]) ** 0.5


def _harms(
    information: Matrix, score: Vector, features: Matrix, chosen: Vector, targets: Vector, left: Vector
) -> tuple[Vector, Vector]:
    """For each left-out term: the mean square, at the probes, of what it could add that the chosen ones do not
    mimic, and its gain in the deviance. Those gains average 1 if the model is complete."""
    overlap = information[np.ix_(chosen, left)]
    shares = inverse(information[np.ix_(chosen, chosen)]) @ overlap
    novelty = np.maximum(information[left, left] - (overlap * shares).sum(axis=0), 1e-12 * information[left, left])
    novelty = np.maximum(novelty, 1e-300)
    new = features[left] - (shares.T * (targets[left, None] == targets[chosen])) @ features[chosen]
    surprises = score[left] ** 2 / novelty
    return np.mean(new**2, axis=1) * (1 + surprises) / novelty, surprises


def _root(covariance: Matrix, sizes: Matrix) -> Matrix:
    """A root of the covariance, without the directions that are small in the quadratic form `sizes`."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    effects, turns = np.linalg.eigh(root.T @ sizes @ root)
    return root @ turns[:, effects > NEGLIGIBLE**2 * effects.max()]
