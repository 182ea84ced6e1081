import json
from dataclasses import replace

import numpy as np
import pytest
from plants import BASE, CART, shipped_car
from scipy import stats

from pmpsc_ros import PmpscError
from pmpsc_ros.cli import main
from pmpsc_ros.learning.campaign import Campaign
from pmpsc_ros.learning.stress import stress, without_margins


def test_stress_passes_the_cars_design_and_fails_it_without_its_margins(tmp_path, capsys):
    shipped_car().save(tmp_path / "car.json")
    arguments = ["stress", str(tmp_path / "car.json"), "--runs", "50", "--steps", "50", "--workers", "1"]
    assert main([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["worst_rate"] <= 0.02
    assert main([*arguments, "--without-margins"]) == 1 and "TOO HIGH" in capsys.readouterr().out


def test_the_intervals_are_clopper_and_pearsons():
    rates = stress(without_margins(BASE.design()), runs=30, steps=10).planners["corner"]["state"]
    interval = stats.binomtest(round(rates.rate[-1] * 30), 30).proportion_ci()
    assert not rates.passed and (rates.lower[-1], rates.upper[-1]) == pytest.approx((interval.low, interval.high))


def test_a_tight_design_and_a_delayed_one_pass():
    assert stress(BASE.design(), runs=100, steps=20).passed
    assert stress(replace(CART, delay=2).design(), runs=30, steps=40).passed


def test_one_process_several_and_a_dask_cluster_give_the_same_result():
    distributed = pytest.importorskip("distributed")
    design = without_margins(shipped_car())
    results = [stress(design, 8, 20, 3, Campaign(workers)) for workers in (1, 2)]
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, processes=True
    ) as cluster:
        results.append(stress(design, 8, 20, 3, Campaign(scheduler=cluster.scheduler_address)))
    assert results[0] == results[1] == results[2] != stress(design, 8, 20, 4)
    with pytest.raises(PmpscError, match="cannot reach"):
        stress(design, 1, 1, 0, Campaign(scheduler="nonsense://127.0.0.1:1"))


def test_the_filtered_learner_improves_on_the_road_while_the_other_leaves_it():
    pytest.importorskip("bayes_opt")
    from pmpsc_ros.learning.experiment import run_experiment

    filtered, free = (run_experiment(0, 15, 6, guarded) for guarded in (True, False))
    assert np.abs(filtered.states[..., 0]).max() <= 1 < np.abs(free.states[..., 0]).max()
    assert filtered.certified.all() and filtered.costs[-1] < np.median(filtered.costs[:5])


def test_reproduce_draws_every_figure_and_resumes(tmp_path, capsys):
    pytest.importorskip("bayes_opt")
    arguments = [
        "reproduce",
        "--out",
        str(tmp_path),
        "--experiments",
        "1",
        "--episodes",
        "3",
        "--workers",
        "1",
        "--json",
    ]
    assert main(arguments) == 0
    first = json.loads(capsys.readouterr().out)
    assert len(list(tmp_path.glob("*.png"))) == len(first["figures"]) == 6
    assert first["tightening"]["3000"]["y"] < first["tightening"]["300"]["y"]
    growth, kept, cut = sorted((tmp_path / "experiments").iterdir())
    written = [growth.stat().st_mtime_ns, kept.stat().st_mtime_ns]
    cut.write_bytes(cut.read_bytes()[:100])
    assert main(arguments) == 0
    assert json.loads(capsys.readouterr().out) == first
    assert [growth.stat().st_mtime_ns, kept.stat().st_mtime_ns] == written
