"""From the starts that agree to one image, along two lines that never meet before the end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.imaging.pattern.alignment import aligned, sharpest
from solvers.imaging.pattern.constraints import Values
from solvers.imaging.pattern.finish import ITERATIONS, Finish
from solvers.imaging.pattern.grids import Shape, ladder, resampled
from solvers.imaging.pattern.readings import Readings
from solvers.imaging.pattern.search import Consensus, Search, in_step
from solvers.imaging.pattern.start import Setting, Start, Wrapping
from solvers.imaging.pattern.unseen import Unseen
from solvers.runtime.arrays import Array
from solvers.runtime.threads import spread

# With little blur the support closes on the object, which pins a complex one's focus.
_CLOSE = [
    Wrapping(np.full(8, 0.6), 2, (0.003, 0.1)),
    Wrapping(np.full(8, 0.4), 5, (0.003, 0.2)),
    Wrapping(np.full(8, 0.3), 5, (0.003, 0.2), squeeze=0.28),
]
_CLIMBING = Wrapping(np.full(5, 0.6), 4, (0.003, 0.2))
_WRAPPING_ROUNDS, _MOST_ROUNDS, _MOST_ROUNDS_TIMES_ENTRIES = 3, 60, 1 << 22
_CLEARANCE = 4.0
_AS_GOOD, _MOST_GENERATIONS = 1.2, 4
_MOST_ENTRIES_TO_CLOSE = 1 << 18


@dataclass
class Refined:
    fit: Finish
    #: Fits from different starts, to the data with opposite noise added.
    halves: list[Array]
    #: The share of the speckles' contrast that was predicted where the fit could not see them.
    explained: float


class Refinement:
    def __init__(self, search: Search, readings: Readings, limit: Array | None) -> None:
        """`readings` reach as far as the estimate is to, and `limit` is a given support."""
        self.search, self.readings, self.limit = search, readings, limit
        self.progress = search.progress

    def run(self, consensus: Consensus, may_be_complex: bool) -> Refined:
        halves = consensus.images[::2], consensus.images[1::2] or consensus.images
        lines, costs = self._closed_in(halves, self.search.unseen, consensus.values, may_be_complex)
        explained = self.search.unseen.explained(lines[0].image)[0]
        trial = Finish(self.search.setting.readings, lines[0].image, lines[0].constraints)
        trial.descend()
        trial.reweigh()
        if trial.is_imperfect:
            # A close fit would turn the model's errors into features, where a mean evens them out.
            images = self.search.overlaid(consensus.kindred)
            image, first, second = (
                resampled(np.mean(part, axis=0), self.readings.shape)
                for part in (images, images[::2], images[1::2] or images)
            )
            constraints = Setting(self.readings, self.limit).around(image, 0.1, consensus.values)
            fit = Finish(self.readings, image, constraints, is_wary=True)
        else:
            for shape in ladder(trial.image.shape, self.readings.shape):
                lines = self._climbed(lines, shape)
            if trial.image.size < lines[0].image.size <= _MOST_ENTRIES_TO_CLOSE:
                # Edges that fell between the pixels of the coarser grid no longer do.
                lines, costs = self._closed_in(
                    [[line.image] for line in lines],
                    Unseen(self.readings, self.search.seed),
                    lines[0].constraints.values,
                    may_be_complex=False,
                )
            first, second = lines[0].image, aligned(lines[1].image, lines[0].image)[0]
            fit = Finish(self.readings, (first + second) / 2, lines[0].constraints)
            if costs[1] >= _AS_GOOD * costs[0]:
                # Even the worse line can mend a speckle whose phase the better one has wrong.
                fit = self._better(fit, Finish(self.readings, first, lines[0].constraints))
        self._converge(fit)
        fits = fit.halves(first, second, np.random.default_rng([self.search.seed, 0x4A1F]))
        for _ in range(2):
            spread(Finish.descend, fits)
            self._note("check", fit.image, self.readings, 2 * ITERATIONS)
        return Refined(fit, [each.image for each in fits], explained)

    def _closed_in(
        self, halves: Sequence[list[Array]], unseen: Unseen, values: Values, may_be_complex: bool
    ) -> tuple[list[Start], list[float]]:
        """The best that each half of the agreeing starts leads to, the better first, with costs."""
        setting = Setting(unseen.rest, self.limit)
        trials = [(values, wrapping) for wrapping in _CLOSE]
        if may_be_complex and values != Values.COMPLEX:
            trials.append((Values.COMPLEX, _CLOSE[1]))
        seeds = [[half[0], np.mean(half, axis=0)][: len(half)] for half in halves]
        best: dict[int, tuple[float, Start]] = {}
        earlier = [unseen.cost(half[0], values) for half in halves]
        for _ in range(_MOST_GENERATIONS):
            lines = [line for line in (0, 1) for _ in seeds[line] for _ in trials]
            images = [image for line in seeds for image in line]
            images = images if self.limit is not None else spread(sharpest, images)
            starts = [Start.near(setting, image, *trial) for image in images for trial in trials]
            costs = in_step(starts, unseen, self.progress, "refine")
            for line, cost, start in zip(lines, costs, starts, strict=True):
                if line not in best or cost < best[line][0]:
                    best[line] = cost, start
            seeds = [
                [start.image] if _AS_GOOD * cost < earlier[line] else []
                for line, (cost, start) in best.items()
            ]
            earlier = [cost for cost, _ in best.values()]
            if not any(seeds):
                break
        ranked = sorted(best.values(), key=lambda pair: pair[0])
        return [start for _, start in ranked], [cost for cost, _ in ranked]

    def _climbed(self, lines: list[Start], shape: Shape) -> list[Start]:
        """Carry the phases out to higher frequencies."""
        setting = Setting(self.readings.cropped(shape), self.limit)
        lines = [Start.near(setting, v.image, v.constraints.values, _CLIMBING) for v in lines]
        for _ in range(lines[0].rounds):
            spread(Start.advance, lines)
            self._note("refine", lines[0].image, setting.readings, 2 * ITERATIONS)
        return lines

    def _better(self, *fits: Finish) -> Finish:
        for fit in fits:
            fit.descend()
            fit.reweigh()
        return min(fits, key=lambda fit: self.readings.misfit(fit.image))

    def _converge(self, fit: Finish) -> None:
        """Go on for as long as the misfit falls, as it does for long where there is no noise."""
        most = np.clip(_MOST_ROUNDS_TIMES_ENTRIES // fit.image.size, _WRAPPING_ROUNDS, _MOST_ROUNDS)
        most, misfit = _WRAPPING_ROUNDS if fit.is_wary else most, np.inf
        for count in range(1, most + 1):
            fit.descend()
            earlier, misfit = misfit, self._note("finish", fit.image, fit.readings, ITERATIONS)
            if count == most or (count > _WRAPPING_ROUNDS and misfit > 0.98 * earlier):
                break
            fit.rewrap(_CLEARANCE)
            fit.reweigh()
        fit.reweigh()

    def _note(self, stage: str, image: Array, readings: Readings, iterations: int) -> float:
        misfit = readings.misfit(image)
        self.progress.note(stage, image, misfit, iterations)
        return misfit
