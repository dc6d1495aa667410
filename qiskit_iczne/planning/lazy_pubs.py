"""The sampler PUBs of a round, drawn one job at a time and only when they are asked for."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any, overload

from qiskit.primitives import SamplerPub

from ..circuits.euler_bases import has_stand_ins
from ..data import Block, Plan
from .building import Templates
from .drawing import draw_rows, join_pubs
from .pub import Pub


@dataclass(frozen=True)
class UndrawnJob:
    """One sampler job without its twirls. The attributes are the arguments of `draw_rows`."""

    blocks: Sequence[Block]
    templates: Templates
    pubs: Sequence[Pub]
    plans: Sequence[Plan]

    def draw(self) -> list[SamplerPub]:
        """Return the job's sampler PUBs, which are the same each time."""
        return join_pubs(draw_rows(self.blocks, self.templates, self.pubs, self.plans))

    def shapes(self) -> list[tuple[int, ...]]:
        """Return the shape of each PUB that `draw` gives."""
        shapes: list[tuple[int, ...]] = []
        for built, same in groupby(self.blocks, lambda block: self.templates[block.template].built):
            rows = sum(len(block.sets) for block in same)
            shapes += [()] * rows if has_stand_ins(built.circuit) else [(rows,)]
        return shapes

    def count_angles(self) -> int:
        """Return how many parameter values the job has."""
        return sum(len(b.sets) * len(self.templates[b.template].built.names) for b in self.blocks)


class LazyPubs(Sequence[SamplerPub]):
    """The PUBs of some jobs, as a read-only list that keeps only the latest job's in memory."""

    def __init__(self, jobs: Sequence[UndrawnJob]) -> None:
        self._jobs = jobs
        self._starts = [0, *accumulate(len(job.shapes()) for job in jobs)]
        self._latest: dict[int, list[SamplerPub]] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._jobs,)

    def __repr__(self) -> str:
        return f"<{len(self)} sampler PUBs in {len(self._jobs)} jobs, drawn when they are read>"

    def __len__(self) -> int:
        return self._starts[-1]

    @overload
    def __getitem__(self, index: int) -> SamplerPub: ...

    @overload
    def __getitem__(self, index: slice) -> list[SamplerPub]: ...

    def __getitem__(self, index: int | slice) -> SamplerPub | list[SamplerPub]:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        job = bisect_right(self._starts, chosen) - 1
        if (pubs := self._latest.get(job)) is None:
            self._latest = {}  # Free the last job's values before the next are drawn.
            pubs = self._jobs[job].draw()
            self._latest = {job: pubs}
        return pubs[chosen - self._starts[job]]

    def __add__(self, other: Iterable[Any]) -> list[Any]:
        return [*self, *other]

    def __radd__(self, other: Iterable[Any]) -> list[Any]:
        return [*other, *self]
