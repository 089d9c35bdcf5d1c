"""A Gymnasium environment in which an agent sets a surface for moving users. Importing it registers it.

>>> import gymnasium, risnet.gym
>>> env = gymnasium.make("risnet/Surface-v0", scenario=risnet.Scenario(2, 16, times=10))
>>> observation, info = env.reset(seed=0)
>>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch

try:
    import gymnasium
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise ImportError('risnet.gym needs Gymnasium; install it with pip install ".[gym]"') from error

from risnet.experiments.episodes import LARGEST_OBSERVATION, Episodes
from risnet.objectives.own import ObjectiveFunction
from risnet.scenarios.distribution import Distribution
from risnet.scenarios.pairs import Scenario
from risnet.support.checks import whole
from risnet.support.errors import warn
from risnet.support.randomness import as_generator
from risnet.support.threads import one_thread
from risnet.surfaces.surface import Surface
from risnet.systems.system import System

Seeds = int | Sequence[int | None] | None
Step = tuple[Any, Any, Any, Any, dict[str, Any]]


class SurfaceEnv(gymnasium.Env[Any, Any]):
    """An episode is one sample's times. A step lets one interval pass, and rewards the action on the channel then.

    An action is a phase over pi or, with finite states, a state, for each element or group. A sample's subcarriers and
    draws share it. It does not change later channels. The last step is `truncated`, as the users would move on.
    `info["rates"]` holds each user's rate, as a mean over the subcarriers and draws.

    Args:
        scenario: a `Scenario`, a `DownlinkScenario`, or channels of your own. Each episode is then a random sample of
            those, or the one in `reset(options={"sample": number})`. Without times, it is 100 steps on a still channel.
        surface: elements that only reflect: ideal, lossy or with finite states. Groups go by their numbers.
        objective: the reward: "sum_rate", "min_rate", "nulling", or a function of the channel and v.
        observe: "channel" for the hops and the direct links, or a `feedback` kind of `risnet.measure` for the frame
            that the action produced. Each part is in units of its typical size, as real and imaginary parts.
        render_mode: None, which Gymnasium's tools pass.
        precoder: the best one for the action and the objective is "fresh" if it knows the channel after the step, and
            "stale" if it is made for the channel before it, which the agent has observed.
        scale: those typical sizes. To test an agent on other channels, give the `scale` of its training environment.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": []}  # type: ignore[misc]

    # Each method runs on one thread: `AsyncVectorEnv` forks, and torch's threads hang in the child of a fork.

    @one_thread(throughout=True)
    def __init__(
        self,
        scenario: Distribution[Any] | System | None = None,
        surface: Surface | Mapping[str, Any] | None = None,
        objective: str | ObjectiveFunction = "sum_rate",
        observe: str = "channel",
        render_mode: None = None,
        precoder: str = "fresh",
        scale: Sequence[float] | None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"the environment draws nothing, so render_mode must be None, got {render_mode!r}")
        scenario = Scenario(times=100) if scenario is None else scenario
        self.episodes = Episodes(scenario, surface, objective, observe, precoder, scale)
        self.scale = self.episodes.scale
        self.observation_space, self.action_space = _spaces(self.episodes)

    @property
    def channel(self) -> System:
        """The channel as it is now."""
        return self.episodes.channel[0]

    @one_thread(throughout=True)
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=None if seed is None else int(seed))
        observation, info = self.episodes.begin(1, _generator(self.np_random), _chosen_sample(options))
        return observation[0].numpy(), _of_one(info)

    @one_thread(throughout=True)
    def step(self, action: Any) -> Step:
        observation, reward, info = self.episodes.step(_numbers(action)[None])
        return observation[0].numpy(), float(reward), False, self.episodes.are_over, _of_one(info)


class SurfaceVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` of those as one batch. All end together. The step after that begins new ones, and has no rates."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, num_envs: int = 1, max_episode_steps: int | None = None, **settings: Any) -> None:
        if max_episode_steps is not None:
            raise ValueError("an episode's length is the scenario's times less one, so give times= instead")
        self.num_envs, self.episodes = whole("num_envs", num_envs, 1), SurfaceEnv(**settings).episodes
        self.scale = self.episodes.scale
        self.single_observation_space, self.single_action_space = _spaces(self.episodes)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def channel(self) -> System:
        """The channels as they are now, one for each environment."""
        return self.episodes.channel

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """A list of seeds, one for each environment, seeds the batch as a whole."""
        if isinstance(seed, Sequence | np.ndarray):
            seed = _one_seed(list(seed), self.num_envs)
        if options and "reset_mask" in options:
            raise ValueError("these environments are one batch, so they cannot be reset one by one")
        super().reset(seed=None if seed is None else int(seed))
        observations, info = self.episodes.begin(self.num_envs, _generator(self.np_random), _chosen_sample(options))
        return observations.numpy(), _of_many(info)

    def step(self, actions: Any) -> Step:
        never = np.zeros(self.num_envs, bool)
        if self.episodes.are_over:
            first, begun = self.reset()
            return first, np.zeros(self.num_envs), never, never.copy(), begun
        observations, rewards, info = self.episodes.step(_numbers(actions))
        return observations.numpy(), rewards.double().numpy(), never, never | self.episodes.are_over, _of_many(info)


def _spaces(episodes: Episodes) -> tuple[gymnasium.Space[Any], gymnasium.Space[Any]]:
    observations = gymnasium.spaces.Box(-LARGEST_OBSERVATION, LARGEST_OBSERVATION, (episodes.observed,), np.float32)
    if states := episodes.surface.state_count:
        return observations, gymnasium.spaces.MultiDiscrete([states] * len(episodes.leaders))
    return observations, gymnasium.spaces.Box(-1, 1, (len(episodes.leaders),), np.float32)


def _chosen_sample(options: Mapping[str, Any] | None) -> Any:
    for name in (options or {}).keys() - {"sample"}:
        warn(f'the option {name!r} has no effect; the only one is "sample"')
    return (options or {}).get("sample")


def _of_one(info: Mapping[str, torch.Tensor]) -> dict[str, Any]:
    return {key: values.numpy()[0] for key, values in info.items()}


def _of_many(info: Mapping[str, torch.Tensor]) -> dict[str, Any]:
    """Beside each entry, Gymnasium expects a mask of the environments that have it."""
    masks = {f"_{key}": np.ones(len(values), bool) for key, values in info.items()}
    return {key: values.numpy() for key, values in info.items()} | masks


def _numbers(actions: Any) -> torch.Tensor:
    """A copy, since torch takes no reversed view, and compares no unsigned numbers."""
    if np.iscomplexobj(actions):
        raise ValueError("an action is real: each element's phase over pi, or its state")
    return torch.from_numpy(np.array(actions, float, order="C"))


def _one_seed(seeds: Sequence[int | None], count: int) -> int | None:
    if len(seeds) != count:
        raise ValueError(f"there are {count} environments, but {len(seeds)} seeds")
    given = [int(seed) for seed in seeds if seed is not None]
    return int(np.random.SeedSequence(given).generate_state(1, np.uint64)[0]) if given else None


def _generator(seeds: np.random.Generator) -> torch.Generator:
    return as_generator(int(seeds.integers(2**62)))


gymnasium.register("risnet/Surface-v0", "risnet.gym:SurfaceEnv", vector_entry_point="risnet.gym:SurfaceVectorEnv")
