"""A saved result as an input: each field takes from it the array that suits it."""

from robustam.formats.base import Decoded, Entry

#: In .npz and .mat files. An HDF5 file has its version as an attribute, and is known by its trace.
VERSION_NAME = "robustam_format"
#: For each of `Decoded.extras`, the arrays that can fill it, the best first.
_EXTRAS = {
    "probe": ("modes", "probe"),
    "positions": ("positions",),
    "mask": ("detector_defects",),
    "support": ("support",),
    "pupil": ("pupil",),
}


def as_one_entry(entries: list[Entry]) -> Entry | None:
    """The estimate, which holds the others. None if the file is no result."""
    named = {entry.name: entry for entry in entries}
    if "estimate" not in named or named.keys().isdisjoint((VERSION_NAME, "trace/iteration")):
        return None

    def load() -> Decoded:
        decoded = Decoded(named["estimate"].load().values, layout="result")
        for role, names in _EXTRAS.items():
            if name := next(filter(named.__contains__, names), None):
                decoded.extras[role] = named[name].load().values
        decoded.state(positions_unit="pixel" if "positions" in named else None)
        return decoded

    return Entry("estimate", named["estimate"].shape, load)
