"""Where each frame was taken: the given positions, a global distortion, and each one's error."""

import numpy as np

from solvers.runtime.arrays import Array

_LONGEST_STEP = 0.5
_MOST_BOOST, _LONGEST_LEAP, _SHORTEST_LEAP = 10, 1.5, 0.02


class Positions:
    """(row, column) of each window's corner, in pixels of the sample."""

    def __init__(self, given: Array, reach: float) -> None:
        """No position moves further than `reach`."""
        self.given, self.reach = given.astype(float), reach
        self.places = self.given.copy()
        #: The root mean square of the latest step.
        self.movement = np.inf
        self._map, self._trend, self._boost = np.zeros((2, 2)), np.zeros((2, 2)), 0.0
        #: A distortion is "free", "held" as it is, or "pursued" with leaps.
        self.regime, self.is_stretching = "free", False
        self.forget()

    def forget(self) -> None:
        self._earlier = self.places.copy()

    @property
    def corrections(self) -> Array:
        return self.places - self.given

    def distortion(self, chosen: Array, corrections: Array | None = None) -> tuple[Array, Array]:
        """The 2 x 2 map that best gives the corrections of these frames, and what it gives all."""
        corrections = self.corrections[chosen] if corrections is None else corrections
        offsets = self.given - self.given[chosen].mean(axis=0)
        matrix = np.linalg.lstsq(offsets[chosen], corrections - corrections.mean(axis=0), 1e-2)[0]
        return matrix.T, offsets @ matrix

    def descend(
        self, chosen: Array, fitted: Array, slopes: Array, curvatures: Array, momentum: float
    ) -> None:
        """A Gauss-Newton step on the log likelihood, with the errors' size learned as it goes.

        `fitted` marks those of the chosen frames that have a say in the distortion and the size.
        """
        matrices = curvatures[:, [0, 1, 1, 2]].reshape(-1, 2, 2)
        typical = np.median(curvatures[:, 0] + curvatures[:, 2]) / 2 + 1e-30
        covariances = np.linalg.inv(matrices + 0.05 * typical * np.eye(2))
        steps = _limited((covariances @ slopes[..., None])[..., 0])
        wanted = self.corrections[chosen] + steps
        wanted -= wanted[fitted].mean(axis=0)
        common = self.distortion(chosen[fitted], wanted[fitted])[1][chosen]
        errors = wanted - common
        if self.regime == "held":
            common = self.distortion(chosen[fitted])[1][chosen]
        squares, doubts = (errors**2).mean(axis=1), np.trace(covariances, axis1=1, axis2=2) / 2
        size = max(1.44 * np.median(squares[fitted]) - np.median(doubts[fitted]), 0)
        priors = np.maximum(size, squares - 6 * doubts)[:, None, None] * np.eye(2)
        kept = (priors @ np.linalg.solve(priors + covariances, errors[..., None]))[..., 0]
        reached = self.places.copy()
        reached[chosen] = self.given[chosen] + common + kept
        moved = reached + momentum * _limited(reached - self._earlier)
        self.movement = float(np.sqrt(np.mean((reached - self._earlier)[chosen] ** 2)))
        self._earlier = reached
        self.places = np.clip(moved, self.given - self.reach, self.given + self.reach)

    def leap(self, chosen: Array) -> Array:
        """A further stretch in the way that the distortion has been creeping.

        The sample has to be dragged along, so the steps of single frames make slow progress here.
        """
        present = self.distortion(chosen)[0]
        trend, earlier = present - self._map, self._trend
        alike = np.vdot(trend, earlier) / (np.linalg.norm(trend) * np.linalg.norm(earlier) + 1e-30)
        self._boost = min(2 * self._boost + 2, _MOST_BOOST) if alike > 0.5 else self._boost / 4
        offsets = self.given - self.given[chosen].mean(axis=0)
        stretch = self._boost * trend
        length = np.linalg.norm(offsets[chosen] @ stretch.T, axis=1).max()
        stretch *= _LONGEST_LEAP / max(length, _LONGEST_LEAP)
        self._map, self._trend = present + stretch, trend
        self.is_stretching = bool(length > _SHORTEST_LEAP)
        return stretch

    def stretch(self, matrix: Array, chosen: Array) -> None:
        moves = (self.given - self.given[chosen].mean(axis=0)) @ matrix.T
        self._earlier = self._earlier + moves
        self.places = np.clip(self.places + moves, self.given - self.reach, self.given + self.reach)


def _limited(steps: Array) -> Array:
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps * _LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP)
