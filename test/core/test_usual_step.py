"""`step` leaves out what has nothing to do, and so must answer as `tick` does, which leaves out nothing."""

import subprocess
import sys

import numpy as np
import pytest
from loop import FENCED
from plants import BASE, CART, Linear, patient

from pmpsc_ros.synthesis import make_design

UNFENCED = Linear([[0.95, 0.1], [0, 0.7]], [[0], [0.3]], [0.002, 0.01], {**FENCED.limits, "p": (-np.inf, np.inf)})
GARBAGE = [np.nan, np.inf, -np.inf, 1e308, -1e90, 1e9, 300.0]
FIELDS = ("certified", "modified", "status", "binding", "clipped", "restart")


@pytest.mark.parametrize(
    ("plant", "design"),
    [
        (BASE, BASE.design),
        (BASE, lambda: BASE.design(**{"limits.v.min": 0.0})),
        (CART, lambda: CART.design(**{"limits.f.rate": 8.0})),
        (CART, lambda: CART.design(filter="nonlinear")),
        (UNFENCED, lambda: make_design(UNFENCED.settings(), [UNFENCED.record()])),
    ],
    ids=["base", "forward", "rated", "nonlinear", "envelope"],
)
@pytest.mark.filterwarnings("error")
def test_the_usual_step_leaves_out_no_check(plant, design):
    design, rng = design(), np.random.default_rng(0)
    quick, full, x, seen = patient(design), patient(design), np.zeros(plant.n), set()
    for step in range(600):
        if step % 20 == 0:
            level = plant.high[plant.n :] * rng.uniform(-1, 1, plant.m) * rng.choice([0, 0.2, 1.2])
        if step % 60 == 59:
            x = np.zeros(plant.n)
            quick.reset(), full.reset()
        signals = np.r_[x, level]
        if rng.random() < 0.04:
            signals[rng.integers(len(signals))] = rng.choice(GARBAGE) if step % 60 > 40 else np.nan
        state, proposal = np.split(signals, [plant.n])
        ours, theirs = quick.step(state, proposal), full.tick(state, proposal.copy())
        assert [getattr(ours, name) for name in FIELDS] == [getattr(theirs, name) for name in FIELDS], step
        assert (ours.command.tolist(), ours.tube_use) == (theirs.command.tolist(), theirs.tube_use)
        seen.add(str(ours.status))
        x = plant.step(x, ours.command, rng, lambda rng: rng.standard_t(3, plant.n))
    assert seen > {"passed", "corrected", "state_unusable", "proposal_unusable"}


def test_importing_the_package_loads_no_filter():
    program = "import sys, pmpsc_ros; assert 'daqp' not in sys.modules; from pmpsc_ros import *; SafetyFilter, Scan"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
