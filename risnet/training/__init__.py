"""Training with Lightning."""

from risnet.training.data import ChannelData
from risnet.training.module import Learner
from risnet.training.optimization import warm_cosine

__all__ = ["ChannelData", "Learner", "warm_cosine"]
