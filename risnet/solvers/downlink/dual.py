"""Solve a downlink in its dual uplink."""

from dataclasses import replace

from torch import Tensor, nn

from risnet.objectives.objective import Objective
from risnet.solution import Solution
from risnet.solvers.core.modules import run, run_converted
from risnet.solvers.core.stage import Composite
from risnet.systems.downlink import DownlinkModel
from risnet.systems.dual import DualModel
from risnet.systems.least_power import LeastPower
from risnet.systems.links import Links


class OnDualUplink(Composite):
    """Run `stage` on the form of a downlink in which the precoder follows the phases. Pairs stay as they are.

    `exact` is as in `LeastPower`.
    """

    exact = False  # also for one that was pickled without it

    def __init__(self, stage: nn.Module, objective: Objective, exact: bool = False) -> None:
        super().__init__()
        self.stage, self.objective, self.exact = stage, objective, exact

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if not isinstance(links.model, DownlinkModel):
            return run(self.stage, links, start, history)
        if self.objective.sets_precoder:
            return self._at_least_power(links, start, history)
        model = DualModel(links.model.antennas)
        dual = replace(links, model=model)
        if start is not None:
            setting, precoder = links.split(start)
            start = dual.point(setting, model.from_downlink(links.received(setting), precoder, links.weights))

        def back(point: Tensor) -> Tensor:
            setting, sending = dual.split(point)
            return links.point(setting, model.to_downlink(links.received(setting), sending))

        return run_converted(self.stage, dual, start, history, links, back)

    def _at_least_power(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert links.targets is not None
        dual = replace(links, model=LeastPower(links.targets[..., :-1], self.exact))
        return run_converted(
            self.stage, dual, None if start is None else links.split(start)[0], history, links, links.point
        )
