"""How far a whole run has come, from what its stages usually cost."""

from dataclasses import replace

from adpdeblur.progress import Progress, Report

# In units of the solve of a megapixel.
_SEARCH, _LEARNING, _CHECK = 2.0, 0.5, 0.08
# Where each stage of a search begins and ends.
_STAGES = {
    "looking at the picture": (0.0, 0.1),
    "finding the blur": (0.1, 0.65),
    "looking for a blur that varies": (0.65, 0.85),
    "trying the candidates": (0.85, 1.0),
}


class Schedule:
    def __init__(self, report: Report, samples: int, searches: bool) -> None:
        self._report, self._reached = report, 0.0
        total = _SEARCH * searches + _LEARNING + (1 + _CHECK) * samples / 1e6
        self._found, self._learned = (cost / total for cost in (_SEARCH * searches, _SEARCH * searches + _LEARNING))
        self._solved = 1 - _CHECK * samples / 1e6 / total

    def _within(self, progress: Progress, start: float, end: float) -> None:
        done = (progress.done or 0) / (progress.total or 1)
        self._reached = max(self._reached, start + min(done, 1) * (end - start))
        self._report(replace(progress, share=self._reached))

    def measuring(self, progress: Progress) -> None:
        if progress.stage in _STAGES:
            start, end = _STAGES[progress.stage]
            self._within(progress, start * self._found, end * self._found)
        else:
            steps = progress.upper_step or 0
            self._within(progress, *[self._learned - (self._learned - self._found) * 0.8**steps] * 2)

    def solving(self, index: int, count: int) -> Report:
        start, end = (self._learned + (self._solved - self._learned) * at / count for at in (index, index + 1))
        return lambda progress: self._within(progress, start, end if progress.stage == "restoring" else start)

    def checking(self, progress: Progress) -> None:
        self._within(progress, self._solved, 1)
