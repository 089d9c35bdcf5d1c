"""What connected, two-sided and active surfaces share: v alone does not say what they do."""

from typing import Any, cast

from torch import Tensor

from risnet.support import combinations
from risnet.support.combinations import check_combination
from risnet.surfaces.geometry import Geometry
from risnet.surfaces.paths import Hops, Paths


class Architecture(Geometry):
    """A geometry whose setting is not N phases. It also converts that setting to and from a `Solution`'s parts."""

    name: str  # for messages

    def fitted(self, paths: Paths, users: int, start: Any) -> "Architecture":
        """The geometry for a batch of `paths`, or a ValueError. `start` is a flat `Solution`, or None."""
        raise NotImplementedError

    def setting_from(self, start: Any) -> Tensor:
        """The setting nearest to a `Solution`, which may be that of plain elements."""
        raise NotImplementedError

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        """v, and the other fields of a `Solution` that this kind of surface fills."""
        raise NotImplementedError

    @staticmethod
    def reflected(paths: Paths, answer: Any) -> Tensor:
        """For the metrics: what each receiver hears from each sender by way of the surface, under a `Solution`."""
        raise NotImplementedError

    @classmethod
    def hops_of(cls, paths: Paths) -> Hops:
        """The two hops, for a kind of surface that cannot do without them."""
        check_combination(cls.name, None if isinstance(paths, Hops) else combinations.CASCADED)
        return cast(Hops, paths)
