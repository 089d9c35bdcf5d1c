"""Train a Stable-Baselines3 agent to set a surface, and print it beside random phases and risnet's solver.

pip install ".[gym]" stable-baselines3
python docs/examples/sb3_agent.py
"""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch

import risnet
import risnet.gym

# One transmitter at a fixed place, and a receiver that walks near one spot.
SCENARIO = risnet.Scenario(
    users=1, elements=8, tx_positions=[[20, -20, -20]], rx_region=((20, 30), (15, 25), -20), times=33, speed=1.5
)
Policy = Callable[[Any, np.ndarray], np.ndarray]  # from the environment and its observation to an action


def mean_reward(policy: Policy, episodes: int = 20) -> float:
    """The seeds give every policy the same episodes."""
    env, rewards = gymnasium.make("risnet/Surface-v0", scenario=SCENARIO), []
    env.action_space.seed(0)
    for seed in range(episodes):
        observation, is_over = env.reset(seed=10_000 + seed)[0], False
        while not is_over:
            observation, reward, _, is_over, _ = env.step(policy(env, observation))
            rewards.append(float(reward))
    return float(np.mean(rewards))


def random_phases(env: Any, observation: np.ndarray) -> np.ndarray:
    return env.action_space.sample()


def our_solver(env: Any, observation: np.ndarray) -> np.ndarray:
    """It sees the same channel as the agent, which is one interval old when the reward is paid."""
    return (risnet.maximize_sum_rate(env.unwrapped.channel).phase / torch.pi).numpy()


def main(steps: int = 60_000) -> None:
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    env = gymnasium.make("risnet/Surface-v0", scenario=SCENARIO)
    # An action does not change where the users go, so later rewards need no credit.
    agent = PPO("MlpPolicy", env, gamma=0, policy_kwargs={"log_std_init": -1}, seed=0).learn(steps)

    def trained(env: Any, observation: np.ndarray) -> np.ndarray:
        return agent.predict(observation, deterministic=True)[0]

    for name, policy in (("random phases", random_phases), ("PPO", trained), ("risnet", our_solver)):
        print(f"{name:14s} {mean_reward(policy):.2f} bit/s/Hz")


if __name__ == "__main__":
    main()
