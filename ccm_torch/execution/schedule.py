"""Which part to draw and which block to compute next, so that no part is drawn twice."""

from collections import Counter, deque
from collections.abc import Iterable

from ccm_torch.core.spool import Part, Spool
from ccm_torch.execution.blocks import Block
from ccm_torch.execution.work import Work

Job = tuple[Work, Block]


class Schedule:
    """Jobs go out in their order, once their parts are drawn. A part stays until its last use.

    Drawing runs ahead until `lead` jobs have new parts ready, or the spool holds `budget` bytes.
    A job that does not fit even when it is the only one draws its own.
    """

    def __init__(self, jobs: Iterable[Job], spool: Spool, budget: int, lead: int) -> None:
        self.spool, self._budget, self._lead = spool, budget, lead
        self._parts: dict[Block, list[Part]] = {}
        self._later = deque(jobs)
        for work, block in self._later:
            self._parts[block] = work.parts(block.trials)
        self._uses = Counter(part for parts in self._parts.values() for part in parts)
        self._coming: list[Job] = []
        self._leading: set[Block] = set()  # those of them for which parts were ordered
        self._running = 0
        self._ordered: deque[Part] = deque()
        self._held: set[Part] = set()  # ordered, being drawn, or drawn
        self._undrawn: set[Part] = set()

    def next_part(self) -> Part | None:
        self._look_ahead()
        return self._ordered.popleft() if self._ordered else None

    def next_job(self) -> Job | None:
        self._look_ahead()
        for place, (work, block) in enumerate(self._coming):
            if self._is_ready(block):
                del self._coming[place]
                self._leading.discard(block)
                self._running += 1
                return work.only(block.trials, self.spool), block
        return None

    def drawn(self, part: Part) -> None:
        self._undrawn.remove(part)

    def finished(self, block: Block) -> None:
        self._running -= 1
        for part in self._parts.pop(block):
            self._uses[part] -= 1
            if not self._uses[part]:
                self._held.discard(part)
                self.spool.discard(part)

    def _is_ready(self, block: Block) -> bool:
        return self._undrawn.isdisjoint(self._parts[block])

    def _look_ahead(self) -> None:
        while self._later and not self._ordered:
            block = self._later[0][1]
            new = [part for part in self._parts[block] if part not in self._held]
            if new and sum(map(self._is_ready, self._leading)) >= self._lead:
                return
            if new and (size := sum(part.nbytes for part in new)) <= self._budget:
                if size + sum(part.nbytes for part in self._held) <= self._budget:
                    self._ordered += new
                    self._held.update(new)
                    self._undrawn.update(new)
                    self._leading.add(block)
                elif self._coming or self._running:
                    return  # there may be room once those are done
            self._coming.append(self._later.popleft())
