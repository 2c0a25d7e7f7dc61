"""What is known of a sample beforehand."""

from dataclasses import dataclass

import numpy as np

from solvers.runtime.arrays import Array


@dataclass(frozen=True)
class Knowledge:
    is_real: bool = False
    nonnegative: bool = False
    #: False where the sample is zero. It has the estimate's shape.
    support: Array | None = None

    def __bool__(self) -> bool:
        return self.is_real or self.nonnegative or self.support is not None

    def impose(self, image: Array) -> None:
        """Change a complex image, in place, to the nearest that is allowed."""
        if self.is_real or self.nonnegative:
            image.imag = 0
        if self.nonnegative:
            np.maximum(image.real, 0, out=image.real)
        if self.support is not None:
            image *= self.support

    def typed(self, image: Array) -> Array:
        return image.real if self.is_real or self.nonnegative else image
