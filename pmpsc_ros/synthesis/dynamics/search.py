"""The search for a model's structure: rounds of choosing terms and fitting them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .draft import Draft
from .fitting import Fit, refine, weight_bounds
from .hidden import coloured, trial_lags, with_lags, with_rates
from .library import MAX_DEGREE, Library
from .screening import Screen
from .subset import Problem, choose_warily
from .terms import Term

CANDIDATES = 24  # for each equation in each round
LAG_CANDIDATES = 6
STATE_PENALTY = 3.0
"""A hidden state needs this many times the evidence of a term."""
MIN_SHARE = 0.01
"""However long the recording, a term must explain this share of a reading's variance."""
SCATTER_SIGNIFICANCE = 2.5
MAX_SCATTERS = 2  # in one equation
MAX_WORK = 6e8
"""Rounds stop when the sum over them of rows * readings * (terms tried) has reached this."""


class Search:
    def __init__(self, library: Library, progress: Callable[[str], None]) -> None:
        self._library, self._progress, self._work = library, progress, 0.0

    def run(self, fit: Fit) -> Fit:
        self._progress("choosing the terms")
        plain_fit = self._grown(fit, (1, 2, 3), lags=False)
        self._progress("looking for lags and saturations")
        best = self._grown(plain_fit, (3, MAX_DEGREE, MAX_DEGREE), lags=True)
        if names := coloured(best):
            self._progress(f"looking for hidden states behind {', '.join(names)}")
            best = min([best, *self._with_rates(plain_fit, best, names)], key=self._cost)
        self._progress("separating the sensors' noise from the plant's")
        best = _with_scatter(best)
        best = _with_scatter(self._grown(best, (MAX_DEGREE, MAX_DEGREE), lags=True))
        return refine(best, 10)

    def _with_rates(self, plain_fit: Fit, best: Fit, names: list[str]) -> list[Fit]:
        track, found = best.track, []
        missing = list(dict.fromkeys([*names, *coloured(plain_fit)]))
        for draft, degrees in (
            (with_rates(plain_fit.draft, track, missing, afresh=True), (1, 1, 2, 3)),
            (with_rates(best.draft, track, names, afresh=False), (2, 3)),
        ):
            if self._work < MAX_WORK:
                fit = self._grown(refine(Fit(draft, track), 1), degrees, lags=False)
                found.append(self._grown(fit, (3,), lags=True))
        return found

    def _cost(self, fit: Fit) -> float:
        draft = fit.draft
        penalties = self._penalties(fit, [*draft.weights, Term(draft.named[0], ())])
        return fit.deviance + penalties[:-1].sum() + STATE_PENALTY * penalties[-1] * len(draft.hidden)

    def _penalties(self, fit: Fit, terms: list[Term]) -> np.ndarray:
        penalties = np.array(self._library.penalties(fit.draft, terms))
        return penalties * max(1.0, MIN_SHARE * len(fit.track) / penalties[penalties > 0].min())

    def _grown(self, fit: Fit, degrees: tuple[int, ...], lags: bool) -> Fit:
        """One round for each of these highest degrees, but none that would only repeat an idle one."""
        idle = None
        for degree in degrees:
            if degree != idle and self._work < MAX_WORK:
                before, fit = fit, self._round(fit, degree, lags)
                idle = degree if fit.draft.weights.keys() == before.draft.weights.keys() else None
        return fit

    def _round(self, fit: Fit, degree: int, lags: bool) -> Fit:
        draft, library = fit.draft, self._library
        trials, values = trial_lags(fit, library) if lags else ([], fit.values)
        screen = Screen(fit, values, library.common(draft, degree))
        lag_screen = Screen(fit, values, [(lag.variable,) for lag in trials])
        terms = dict.fromkeys(draft.weights)
        for target in (name for name in draft.states if name not in draft.lags):
            products = screen.best(target, library.extensions(draft, target, degree), CANDIDATES)
            products += [(), *self._neighbours(draft, target), *lag_screen.best(target, [], LAG_CANDIDATES)]
            terms |= dict.fromkeys(Term(target, factors) for factors in products)
        tried = list(terms)
        self._work += len(fit.track) * len(draft.named) * len(tried)

        targets = [term.target for term in tried]
        equations = fit.run.normal_equations(values.products(t.factors for t in tried), draft.directions(targets))
        problem = Problem(*equations, np.array([draft.weights.get(term, 0.0) for term in tried]))
        new_states = {(lag.variable,) for lag in trials}
        penalties = self._penalties(fit, tried) * [STATE_PENALTY if t.factors in new_states else 1.0 for t in tried]
        present = np.arange(len(tried)) < len(draft.weights)
        # Terms that only help together are found by starting from all of the simple ones.
        simple = present | [all(factor.is_plain for factor in t.factors) and len(t.factors) < 2 for t in tried]
        simple &= present | [t.factors not in new_states and t.target not in self._positions(draft) for t in tried]
        groups = np.array([draft.states.index(target) for target in targets])
        chosen, penalties = choose_warily(problem, [present, simple], penalties, groups)
        if (chosen == present).all():
            return refine(fit, 2)

        weights = problem.solve(chosen)
        new = replace(draft, weights={tried[index]: float(weights[index]) for index in np.flatnonzero(chosen)})
        new = with_lags(new, trials)
        new = replace(new, weights={t: float(np.clip(w, *weight_bounds(new, t))) for t, w in new.weights.items()})
        found = Fit(new, fit.track)
        if np.isfinite(found.deviance):
            found = refine(found, 4)
        better = found.deviance + penalties[chosen].sum() < fit.deviance + penalties[present].sum()
        return found if better else refine(fit, 2)

    @staticmethod
    def _positions(draft: Draft) -> set[str]:
        return {link.position for link in draft.links.values()}

    def _neighbours(self, draft: Draft, target: str) -> list[tuple]:
        """The linear terms that could stand in for the equation's: they share a signal with one, or with the target."""
        used = {name for t in draft.terms if t.target == target for factor in t.factors for name in factor.signals}
        return [(variable,) for variable in self._library.linear(draft) if {target, *used} & set(variable.signals)]


def _with_scatter(fit: Fit) -> Fit:
    """Lets each equation's noise grow with those of its terms with which its errors clearly do."""
    draft, scatter = fit.draft, dict(fit.draft.scatter)
    for index, target in enumerate(draft.states):
        products = [term.factors for term in draft.terms if term.target == target and term.factors]
        products += [(factor,) for factors in products for factor in factors if factor.kind == "lin"]
        terms = [term for factors in dict.fromkeys(products) if (term := Term(target, factors)) not in scatter]
        if not terms or sum(term.target == target for term in scatter) >= MAX_SCATTERS:
            continue
        sizes = fit.values.products(term.factors for term in terms) ** 2
        parts = (sizes - sizes.mean(axis=1, keepdims=True)) * fit.run.excess[:, index, index]
        scores = parts.sum(axis=1) / np.maximum(np.linalg.norm(parts, axis=1), 1e-300)
        if scores.max() > SCATTER_SIGNIFICANCE:
            scatter[terms[scores.argmax()]] = 0.1 * draft.process[target] / sizes[scores.argmax()].mean()
    return fit if scatter.keys() == draft.scatter.keys() else refine(Fit(replace(draft, scatter=scatter), fit.track), 5)
