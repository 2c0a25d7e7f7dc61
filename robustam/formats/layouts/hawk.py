"""The images of Hawk and libspimage: one diffraction pattern, with its mask."""

from robustam.formats.base import Decoded
from robustam.formats.layouts.base import Layout, Tree

_PATTERN = "real"


def _recognises(tree: Tree) -> bool:
    has_names = all(name in tree for name in (_PATTERN, "mask", "scaled", "shifted", "phased"))
    return has_names and not tree.number("phased")


def _describe(tree: Tree, path: str, decoded: Decoded) -> bool:
    if path != _PATTERN:
        return False
    decoded.hold(mask=None if (mask := tree.array("mask")) is None else mask == 0)
    decoded.state(quantity="amplitudes" if tree.number("scaled") else None)
    return True


LAYOUT = Layout("hawk", _recognises, lambda tree: [_PATTERN], _describe)
