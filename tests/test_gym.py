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
from tests.helpers import ROOT, amplitude, as_cascaded, numpy_downlink_rates, numpy_rates, shell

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
        (Surface(groups=np.arange(8) // 2), lambda x: np.exp(1j * np.pi * x.repeat(2))),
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
        ({"precoder": "old"}, "precoder must be one of fresh, stale"),
        ({"scale": [1.0]}, "scale must be that of an environment"),
        ({"scenario": PAIRS.sample(0, 0)}, "holds no channels"),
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


def test_a_stale_precoder_is_made_for_the_observed_channel_and_earns_what_with_age_gives():
    link = DownlinkScenario(2, 4, 16, power_dbm=50, times=2, speed=30).sample(16, 0)
    seen, present = risnet.with_age(link, 1)
    solution, rewards = risnet.maximize_sum_rate(seen), {}
    for precoder in ("fresh", "stale"):
        envs = gymnasium.make_vec(NAME, 16, scenario=link, precoder=precoder)
        envs.reset(options={"sample": np.arange(16)})
        _, rewards[precoder], _, _, info = envs.step(solution.phase.numpy() / np.pi)
    expected = numpy_downlink_rates(present, solution.v, risnet.best_precoder(seen, solution.v))
    np.testing.assert_allclose(info["rates"], expected, atol=0.02)
    np.testing.assert_allclose(info["rates"].sum(-1), rewards["stale"], rtol=1e-5)
    assert rewards["stale"].mean() == pytest.approx(risnet.sum_rate(present, solution).mean().item(), rel=0.03)
    assert rewards["fresh"].mean() > 1.5 * rewards["stale"].mean()
    assert info["_rates"].all()


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"precoder": "stale"}, None, "has no effect on pairs"),
        ({"scenario": DownlinkScenario(2, 2, 8), "precoder": "stale"}, None, "no effect on a channel without times"),
        ({"scenario": PAIRS.sample(2, 0).with_axes()}, None, "if one is the time"),
        ({"scenario": PAIRS.sample(2, 0)}, {"samples": 1}, "'samples' has no effect"),
    ],
)
def test_a_likely_mistake_brings_a_warning(settings, options, message):
    with pytest.warns(UserWarning, match=message):
        gymnasium.make(NAME, **{"scenario": PAIRS} | settings).reset(options=options)


@pytest.mark.parametrize(
    ("form", "steps"),
    [
        (lambda x: x, 3),
        (lambda x: x[:, 0], 100),
        (lambda x: x[2], 3),
        (lambda x: x[2, 0], 100),
        (lambda x: as_cascaded(x.to(torch.complex128)).with_axes("time"), 3),
        (lambda x: risnet.Channel(x.tx.transpose(0, 1), x.rx.transpose(0, 1)).with_axes("time", "sample"), 3),
    ],
    ids=["moving", "still", "one moving", "one still", "cascaded", "time first"],
)
def test_an_episode_is_one_of_the_users_own_samples(form, steps):
    channel = PAIRS.sample(3, 0)
    env = gymnasium.make(NAME, scenario=form(channel))
    check_env(env.unwrapped, skip_render_check=True)
    samples = {env.reset(seed=seed)[1]["sample"] for seed in range(20)}
    assert samples in ({0}, {0, 1, 2})
    assert env.reset(options={"sample": max(samples)})[1] == {"sample": max(samples)}
    for step in range(1, steps + 1):
        action = env.action_space.sample()
        _, reward, _, truncated, info = env.step(action)
        expected = numpy_rates(channel[2, step * (steps == 3)], np.exp(1j * np.pi * action))
        np.testing.assert_allclose(info["rates"], expected, atol=1e-4)
        assert (reward, truncated) == (pytest.approx(expected.sum(), abs=1e-4), step == steps)


def test_the_rates_are_means_over_a_samples_subcarriers():
    env = gymnasium.make(NAME, scenario=Scenario(2, 8, times=2, subcarriers=3).sample(2, 0), objective="min_rate")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.zeros(8))
    np.testing.assert_allclose(info["rates"], numpy_rates(env.unwrapped.channel, np.ones(8)).mean(0), atol=1e-4)
    assert reward == pytest.approx(info["rates"].min())


def test_a_test_environment_may_observe_on_the_scale_of_the_training_one():
    channel = PAIRS.sample(6, 0)
    training = gymnasium.make(NAME, scenario=channel).unwrapped
    own, alike = (gymnasium.make(NAME, scenario=channel[5:], scale=scale) for scale in (None, training.scale))
    expected = training.reset(options={"sample": 5})[0]
    assert np.array_equal(alike.reset()[0], expected)
    assert not np.allclose(own.reset()[0], expected, rtol=0.01)
    for bad in (6, -1, 0.5, [0, 1]):
        with pytest.raises(ValueError, match="from 0 to 5"):
            training.reset(options={"sample": bad})


@pytest.mark.parametrize("bits", [None, 2])
def test_groups_have_one_action_each_in_the_order_of_their_numbers(bits):
    env = gymnasium.make(NAME, scenario=PAIRS, surface=Surface(bits, groups=[7, 7, 2, 2, 5, 5, 2, 7]))
    assert env.action_space.shape == (3,)
    action = np.array([1, 0, 3]) if bits else np.array([0.5, 0, -0.5])
    each = action[[2, 2, 0, 0, 1, 1, 0, 2]]
    for given in (action, np.where(np.isin(np.arange(8), [0, 2, 4]), each, 0)):  # a group follows its first element
        env.reset(seed=0)
        reward = env.step(given)[1]
        v = 1j**each if bits else np.exp(1j * np.pi * each)
        assert reward == pytest.approx(numpy_rates(env.unwrapped.channel, v).sum(), rel=1e-3)


def test_actions_do_not_change_later_channels():
    ends = []
    for phase in (0, 0.7):
        env = gymnasium.make(NAME, scenario=PAIRS)
        env.reset(seed=0)
        ends.append([env.step(phase * np.linspace(0, 1, 8))[0] for _ in range(3)])
    assert np.array_equal(*ends)
