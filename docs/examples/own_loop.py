"""A Lightning loop of your own: a DataLoader of channels, a model to train, and your own objective."""

import lightning
import torch
from torch.utils.data import DataLoader

import risnet


def fairness(channel: risnet.Channel, v: torch.Tensor) -> torch.Tensor:
    """Proportional fairness: the sum of the logs of the rates."""
    return (risnet.rates(channel, v) + 1e-3).log().sum(-1)


class FairSurface(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = risnet.Pipeline(risnet.LearnedInit(steps=5), risnet.UnrolledAP(1, step_size=0.15, learnable=True))

    def training_step(self, channel: risnet.Channel, index: int) -> torch.Tensor:
        loss = -fairness(channel, self.model(channel).v).mean()
        self.log("loss", loss, on_epoch=True)
        return loss

    def predict_step(self, channel: risnet.Channel, index: int) -> risnet.Solution:
        return self.model(channel)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.005)


def main(precision: str = "32-true") -> tuple[float, float]:
    torch.manual_seed(0)
    scenario = risnet.Scenario(users=4, elements=24)
    train, test = scenario.sample(512, generator=1), scenario.sample(128, generator=2)  # or risnet.load_channel(file)
    module = FairSurface()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=3, gradient_clip_val=0.5, precision=precision, **quiet)

    def score() -> float:
        solution = torch.cat(trainer.predict(module, DataLoader(test, batch_size=64)))
        return fairness(test, solution.v).mean().item()

    before = score()
    trainer.fit(module, DataLoader(train, batch_size=32, shuffle=True))
    return before, score()


if __name__ == "__main__":
    print("fairness before and after training: {:.2f}, {:.2f}".format(*main()))
