"""What only a nonlinear design shows on the live node."""

import numpy as np
import pytest
from network import CONFIG
from plants import shipped_car
from test_filter_node import simulated
from visualization_msgs.msg import MarkerArray

from pmpsc_ros.msg import Plan


def test_a_nonlinear_design_is_retuned_without_a_missed_tick(ros):
    node, robot = simulated(ros, {"filter": "nonlinear"})
    robot.request = (1.0, 0.0)
    robot.step(15)
    assert 0.44 < robot.x[0] <= 0.5 and "nonlinear filter" in node.output
    changes = {"limits.v.max": 0.3, "horizon": 20, "probability.state": 0.999}
    assert all(result.successful for result in ros.set("/safety_filter", changes))
    robot.step_until(lambda status: status.probability == 0.999)
    assert robot.x[0] <= 0.3 and all(status.certified for status in robot.step(15)) and 0.2 < robot.x[0] <= 0.3

    ros.set("/safety_filter", {"limits.w.min": -0.01, "limits.w.max": 0.01})
    robot.step_until(lambda status: "no room is left for `w`" in status.note)
    assert ros.get("/safety_filter", "limits.w.max") == 1.5 and robot.step()[0].certified
    assert len(robot.commands) == (robot.time - 10**9) // 10**8


def test_the_cars_markers_show_a_nonlinear_plans_tube_at_each_stage(ros):
    car = shipped_car()
    model = {name: "; ".join(" ".join(map(str, row)) for row in getattr(car, name).tolist()) for name in "AB"}
    model |= {"offset": car.model.offset.tolist(), "noise_std": [0.01]}
    known = {"filter": "nonlinear", "deadline": 100.0, "design": "", **{f"model.{key}": model[key] for key in model}}
    markers, plans = ros.listen(MarkerArray, "/markers"), ros.listen(Plan, "/safety_filter/plan")
    ros.start("safety_filter", CONFIG / "car.yaml", known)
    ros.start("car_sim", CONFIG / "car.yaml")
    ros.until(lambda: len(plans) > 5 and markers and len(markers[-1].markers) == 4)
    shown = {marker.ns: np.array([point.y for point in marker.points]) for marker in markers[-1].markers}
    stages = len(shown["plan"])
    left, right = shown["tube"][:stages] - shown["plan"], shown["plan"] - shown["tube"][stages:-1][::-1]
    assert left == pytest.approx(right) and left.max() > 2 * left[0] > 0

    def margins(plan):
        return np.reshape(plan.state_margins, (stages + 1, -1))[1:, plan.state_names.index("y")]

    ros.until(lambda: any(np.allclose(margins(plan), left, rtol=0, atol=1e-12) for plan in plans))
