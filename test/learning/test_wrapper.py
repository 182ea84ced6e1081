import pickle
from functools import partial

import numpy as np
import pytest
from plants import shipped_car

from pmpsc_ros import Settings
from pmpsc_ros.core.errors import ExcitationError, ShapeError

gymnasium = pytest.importorskip("gymnasium")
from gymnasium.utils.env_checker import check_env  # noqa: E402

from pmpsc_ros.learning import SafetyWrapper, design_from_rollouts  # noqa: E402

UPRIGHT = {"x_init": 0.1, "y_init": 0.1}
PENDULUM = {
    "dt": 0.05,
    "state.names": ["angle", "rate"],
    "command.names": ["torque"],
    "limits": {"angle": {"min": -0.25, "max": 0.25}, "rate": {"min": -1, "max": 1}, "torque": {"min": -2, "max": 2}},
    "tube.nonlinear": "features",
}


def angle_and_rate(observation):
    return [np.arctan2(observation[1], observation[0]), observation[2]]


def guarded_car(design, **options):
    return SafetyWrapper(gymnasium.make("pmpsc_ros/Car-v0"), design, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_wrapper_and_the_car_pass_gymnasiums_checker():
    env = guarded_car(shipped_car(), penalty=1.0)
    check_env(env)
    check_env(env.unwrapped)
    assert isinstance(gymnasium.make(env.spec), SafetyWrapper)


def test_a_random_agent_stays_inside_the_cars_limits_and_without_the_filter_does_not():
    design = shipped_car()
    for env, safe in ((guarded_car(design), True), (gymnasium.make("pmpsc_ros/Car-v0"), False)):
        env.action_space.seed(0)
        inside = []
        for seed in range(20):
            env.reset(seed=seed)
            inside += [design.state_limits.contains(env.step(env.action_space.sample())[0][:5]) for _ in range(60)]
        assert np.mean(inside) >= 0.98 if safe else np.mean(inside) < 0.5


def test_a_random_agent_keeps_gymnasiums_pendulum_upright_with_a_design_from_rollouts():
    env = gymnasium.make("Pendulum-v1")
    design = design_from_rollouts(
        env, Settings.from_dict(PENDULUM), state_from_observation=angle_and_rate, reset_options=UPRIGHT
    )
    env, states = SafetyWrapper(env, design, angle_and_rate), []
    env.action_space.seed(0)
    for seed in range(10):
        env.reset(seed=seed, options=UPRIGHT)
        for _ in range(200):
            observation, *_, info = env.step(env.action_space.sample())
            states.append(angle_and_rate(observation))
            assert info["safety"]["certified"]
    assert design.state_limits.contains(np.array(states)) and np.abs(states)[:, 0].max() > 0.15


def test_the_penalty_is_the_papers_and_each_episode_starts_afresh():
    plain, penalised = guarded_car(shipped_car()), guarded_car(shipped_car(), penalty=[2.0, 3.0])
    rewards = []
    for env in (plain, plain, penalised):
        env.reset(seed=0)
        _, reward, *_, info = [env.step(np.array([1.3, 2.0])) for _ in range(10)][-1]
        rewards.append(reward)
    assert info["safety"]["modified"] and rewards[0] == rewards[1]
    assert rewards[0] - rewards[2] == pytest.approx(info["safety"]["correction"] ** 2 @ [2, 3])
    assert np.isfinite(penalised.step(np.array([np.nan, 0]))[0]).all()


def test_a_wrapper_pickled_in_mid_episode_carries_on():
    env, action = guarded_car(shipped_car()), np.array([1.0, -3.0])
    env.reset(seed=0)
    for _ in range(5):
        env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(5):
        assert twin.step(action)[0] == pytest.approx(env.step(action)[0], abs=1e-6)


def test_vector_environments_in_worker_processes_match_those_in_this_one():
    makers, observations = (
        [partial(SafetyWrapper, gymnasium.make("pmpsc_ros/Car-v0"), shipped_car()) for _ in range(2)],
        [],
    )
    for envs in (gymnasium.vector.AsyncVectorEnv(makers, context="spawn"), gymnasium.vector.SyncVectorEnv(makers)):
        envs.reset(seed=0)
        for _ in range(70):  # past the end of an episode
            observation, *_, info = envs.step(np.array([[1.0, 1.0], [-1.0, -5.0]]))
        observations.append(observation)
        assert info["safety"]["certified"].tolist() == [True, True]
        envs.close()
    assert np.array_equal(*observations)


def test_spaces_that_do_not_fit_are_named():
    with pytest.raises(ShapeError, match="action space"):
        SafetyWrapper(gymnasium.make("CartPole-v1"), shipped_car())
    with pytest.raises(ShapeError, match="state_from_observation"):
        design_from_rollouts(gymnasium.make("Pendulum-v1"), Settings.from_dict(PENDULUM))
    with pytest.raises(ExcitationError, match="reset_options"):
        design_from_rollouts(
            gymnasium.make("Pendulum-v1"), Settings.from_dict(PENDULUM), state_from_observation=lambda _: [9, 9]
        )
