"""The Gymnasium environment, against Gymnasium's own checks and rates from NumPy."""

import runpy
import sys

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import risnet
import risnet.gym
from risnet import DownlinkScenario, Scenario, Surface
from tests.helpers import ROOT, amplitude, numpy_downlink_rates, numpy_rates, shell

NAME, PAIRS = "risnet/Surface-v0", Scenario(2, 8, times=4, speed=10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": PAIRS},
        {"scenario": Scenario(2, 8), "objective": "nulling"},
        {"scenario": Scenario(2, 8, times=3, draws=2, subcarriers=2, direct_db=-120), "observe": "gain"},
        {"scenario": PAIRS, "surface": Surface(bits=2), "observe": "power_db", "objective": "min_rate"},
        {"scenario": PAIRS, "surface": Surface(min_amplitude=0.2), "observe": "power"},
        {"scenario": DownlinkScenario(2, 2, 8, times=3), "surface": Surface(states=[1, -0.5]), "observe": "unlocked"},
        {"scenario": DownlinkScenario(2, 4, 8, times=3, user_antennas=2, subcarriers=2)},
    ],
)
def test_it_passes_gymnasiums_checks(settings):
    check_env(gymnasium.make(NAME, **settings).unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("surface", "reflected"),
    [
        (None, lambda x: np.exp(1j * np.pi * x)),
        (Surface(min_amplitude=0.2), lambda x: amplitude(np.pi * x, 0.2) * np.exp(1j * np.pi * x)),
        (Surface(bits=2), lambda x: 1j**x),
        (Surface(states=[0.9, 0.5j], fixed={7: 0}), lambda x: np.array([0.9, 0.5j])[x] * (np.arange(8) < 7)),
        (Surface(groups=np.arange(8) // 2), lambda x: np.exp(1j * np.pi * x[::2].repeat(2))),
    ],
)
def test_a_step_lets_an_interval_pass_and_rewards_the_rate_then(surface, reflected):
    env = gymnasium.make(NAME, scenario=PAIRS, surface=surface)
    env.reset(seed=0)
    for step in (1, 2, 3):
        action, before = env.action_space.sample(), env.unwrapped.channel
        observation, reward, terminated, truncated, _ = env.step(action)
        now = env.unwrapped.channel
        assert reward == pytest.approx(numpy_rates(now, reflected(action)).sum(), rel=1e-3)
        assert (terminated, truncated) == (False, step == 3)
        assert (now.rx != before.rx).all()
        hop = observation[32:].view(np.complex64)
        np.testing.assert_allclose(hop / hop[0], now.rx.flatten() / now.rx[0, 0], rtol=1e-4)
    with pytest.raises(RuntimeError, match="call reset"):
        env.step(action)


def test_a_downlink_gets_the_best_precoder_and_a_frame_is_that_of_the_action():
    env = gymnasium.make(
        NAME, scenario=DownlinkScenario(2, 2, 8, power_dbm=90, times=2), observe="gain", objective="min_rate"
    )
    env.reset(seed=0)
    action = env.action_space.sample()
    observation, reward, *_ = env.step(action)
    link, v = env.unwrapped.channel, np.exp(1j * np.pi * action)
    assert reward == pytest.approx(
        numpy_downlink_rates(link, v, risnet.best_precoder(link, v, "min_rate")).min(), rel=1e-3
    )
    frame, gains = observation.view(np.complex64), (link.cascaded.numpy() @ v + link.direct.numpy()).ravel()
    np.testing.assert_allclose(frame / frame[0], gains / gains[0], rtol=0.02)


def test_the_vector_form_is_seeded_and_begins_anew_after_its_last_step():
    envs = gymnasium.make_vec(NAME, num_envs=5, vectorization_mode="vector_entry_point", scenario=PAIRS)
    first, actions = envs.reset(seed=1)[0], envs.action_space.sample()
    assert np.array_equal(first, envs.reset(seed=1)[0])
    assert len({row.tobytes() for row in first}) == 5
    for step in (1, 2, 3):
        observations, rewards, _, truncated, _ = envs.step(actions)
        np.testing.assert_allclose(rewards, numpy_rates(envs.channel, np.exp(1j * np.pi * actions)).sum(-1), rtol=1e-3)
        assert observations in envs.observation_space
        assert truncated.tolist() == [step == 3] * 5
    observations, rewards, _, truncated, _ = envs.step(actions)
    assert (rewards.tolist(), truncated.tolist()) == ([0] * 5, [False] * 5)
    assert not np.allclose(observations, first)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"surface": Surface(connected=2)}, "cannot serve a connected surface"),
        ({"surface": Surface(behind=[1])}, "cannot serve a two-sided surface"),
        ({"surface": Surface(amplifier_power=1)}, "cannot serve an active surface"),
        ({"objective": "min_power"}, "cannot serve the least power"),
        ({"observe": "rssi"}, "observe must be one of"),
        ({"scenario": DownlinkScenario(2, 2, 4), "observe": "power"}, "not enough for a precoder"),
    ],
)
def test_the_rest_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make(NAME, **{"scenario": PAIRS} | settings)


@pytest.mark.parametrize(("action", "message"), [([0] * 7, "each of 8 elements"), ([2] * 8, "states from 0 to 1")])
def test_a_bad_action_is_named(action, message):
    env = gymnasium.make(NAME, scenario=PAIRS, surface=Surface(bits=1)).unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)


def test_the_examples_two_rivals():
    example = runpy.run_path(str(ROOT / "docs/examples/sb3_agent.py"))
    assert example["mean_reward"](example["our_solver"], 1) > example["mean_reward"](example["random_phases"], 1) + 2


def test_the_environment_takes_what_gymnasiums_tools_hand_it():
    places = torch.tensor([[5.0, 5, -20], [9, 7, -20]], requires_grad=True)
    site = Scenario(2, 8, rx_positions=places, mutual_coupling=np.zeros((8, 8)))
    env = gymnasium.make(NAME, scenario=site, surface=Surface(bits=2), render_mode=None)
    assert np.isfinite(env.reset(seed=0)[0]).all()
    action = np.arange(8) % 4
    forms = action, action[::-1].copy()[::-1], action.astype(np.uint16), action.astype(np.uint64)
    assert len({env.step(form)[1] for form in forms}) == 1


def test_a_list_of_seeds_gives_the_same_batch_again():
    envs = gymnasium.make_vec(NAME, 2, scenario=PAIRS)
    first, other, again = (envs.reset(seed=seeds)[0] for seeds in ([1, 2], [1, 3], [1, 2]))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    with pytest.raises(ValueError, match="2 environments, but 3 seeds"):
        envs.reset(seed=[1, 2, 3])
    assert np.array_equal(envs.reset(seed=np.int64(1))[0], envs.reset(seed=1)[0])


def test_an_action_in_radians_brings_a_warning():
    env = gymnasium.make(NAME, scenario=PAIRS)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="divide radians by pi"):
        env.step(np.linspace(-3, 3, 8))
    with pytest.raises(ValueError, match="an action is real"):
        env.step(np.ones(8, complex))


def test_forked_environments_and_loaders_work_after_torchs_threads_have_started(tmp_path):
    code = """import gymnasium, risnet, risnet.gym, torch
torch.set_num_threads(2)
torch.randn(999, 999).exp().sum()
site = risnet.Scenario(8, 4096, times=3)
envs = gymnasium.vector.AsyncVectorEnv([lambda: risnet.gym.SurfaceEnv(site)] * 2, context="fork")
envs.reset_async(seed=0)
envs.reset_wait(timeout=120)
envs.step_async(envs.action_space.sample())
rewards = envs.step_wait(timeout=120)[1]
envs.close()
loader = torch.utils.data.DataLoader(site.dataset(2), None, num_workers=1, timeout=120, multiprocessing_context="fork")
print(len(rewards), next(iter(loader)).elements)"""
    assert shell(sys.executable, "-c", code, cwd=tmp_path).split() == ["2", "4096"]
