"""A solver seen flipped, turned and shifted. The network errs differently on each view, so their mean errs less."""

from torch import Tensor

from adpdeblur.guide.periodic import Solved, Solver


class View:
    def __init__(self, solver: Solver, number: int, shifted: bool) -> None:
        self.solver = solver
        self.flips = ((), (-2, -1), (-2,), (-1,))[number % 4]
        self.turned = number in (1, 2, 4, 7)
        self.shift = (number % 4, (number + number // 2) % 4) if shifted else (0, 0)

    def oriented(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.turned else x.flip(self.flips)

    def _seen(self, x: Tensor) -> Tensor:
        return self.oriented(x.roll(self.shift, (-2, -1))).contiguous()

    def unseen(self, x: Tensor) -> Tensor:
        return (x.mT if self.turned else x).flip(self.flips).roll((-self.shift[0], -self.shift[1]), (-2, -1))

    @property
    def data(self) -> Tensor:
        return self._seen(self.solver.data)

    def start(self, weights: Tensor) -> Solved:
        return Solved(*map(self._seen, self.solver.start(weights)))

    def __call__(self, guide: Tensor, weights: Tensor, trust: Tensor | None = None, damped: bool = False) -> Solved:
        trust = None if trust is None else self.unseen(trust)
        return Solved(*map(self._seen, self.solver(self.unseen(guide), weights, trust, damped)))
