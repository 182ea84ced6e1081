import numpy as np
import pytest
import scipy
import test_solvers

from pmpsc_ros.core.linear.nonnegative import best_nonnegative, by_qr


@pytest.mark.parametrize("seed", range(40))
def test_the_answer_meets_the_conditions_for_an_optimum(seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(1, 25, 2)
    matrix, target = random.normal(size=(rows, columns)), random.normal(size=rows)
    matrix[:, random.integers(columns)] = matrix[:, 0] * random.integers(3)  # a zero, equal or parallel column
    weights = by_qr(matrix, target, 500)
    slopes = (target - matrix @ weights) @ matrix
    assert weights.min() >= 0 and slopes.max() < 1e-9 and np.abs(slopes[weights > 0]).max(initial=0) < 1e-9


def test_the_sliver_is_solved_under_a_scipy_whose_own_method_cannot(monkeypatch):
    monkeypatch.setattr(scipy, "__version__", "1.13.1")
    assert best_nonnegative() is by_qr
    test_solvers.test_no_step_falls_back_where_a_learned_model_leaves_only_a_sliver_of_plans()
