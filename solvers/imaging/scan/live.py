"""Quick rounds on a scan that is still being measured.

A round reads the frames that are new, their neighbours, and a few from all over. So its cost
follows the rate of the frames, and not their number.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from solvers.imaging import saving
from solvers.imaging.course import BOLD, ROUND, STEADY, Course
from solvers.imaging.frames import Frames
from solvers.imaging.instrument import Picture, Task
from solvers.imaging.optics import Optics
from solvers.imaging.reconstruction import follow
from solvers.imaging.scan.geometry import Geometry
from solvers.imaging.scan.model import Scan
from solvers.imaging.scan.setting_up import SetUp
from solvers.imaging.scan.stage import Measured, Stage, needed_shape
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Snapshot
from solvers.runtime.report import RESIDUAL_EDGES, Report

State = dict[str, Array]

_NO_VERDICT = Report("unreliable", False, 0, 0, 1, [], "The scan is still open.")
#: Of one round: measured pixels times passes, and the fewest and most passes.
_WORK, _FEWEST_PASSES, _MOST_PASSES = 1 << 23, 6, 24
_OLD_ENTRIES, _FEWEST_OLD_FRAMES = 1 << 20, 48
#: A probe and a geometry from fewer frames are found anew whenever the frames have doubled.
_FRAMES_TO_SET_UP, _FRAMES_TO_GIVE_UP = 128, 1024
_POOR = 0.5


@dataclass(frozen=True)
class _Kept(Geometry):
    """The geometry that an earlier round settled on."""

    settled: Optics | None = None

    @property
    def optics(self) -> Optics:
        return self.settled or super().optics


class OpenScan(Scan):
    """Its `reconstruct` is one round, with no verdict. The last snapshot's state begins the next,
    which has the same frames and more. Positions stay as they are given."""

    @classmethod
    def of(cls, scan: Scan) -> Self:
        given = {item.name: getattr(scan, item.name) for item in fields(scan)}
        return replace(cls(**given), refines_positions=False)

    def reconstruct(self, task: Task) -> Picture:
        state, count = task.resume.state if task.resume else {}, len(self.positions)
        state = state if _is_worth_keeping(state, count) else {}
        chosen = self._chosen(len(state["given"]) if state else 0)
        shape = self.measurement_shape[1:]
        frames = Frames(lambda some: task.read(chosen[some]), len(chosen), shape)
        measured = Measured.of(frames, self.positions[chosen])
        geometry, modes = self._kept(state) if state else self._set_up(measured, task)
        stage = self._laid_out(task, measured, geometry, modes, chosen)
        course, given = stage.course, geometry.positions + stage.margin
        course.unseen = course.unseen[:0]
        if state:
            stage = replace(stage, gain=float(state["gain"]) / frames.unit**0.5)
            _go_on(course, state, given)
        before = course.fit.sample.image.copy()
        passes = np.clip(_WORK // (len(chosen) * frames.size), _FEWEST_PASSES, _MOST_PASSES)
        follow(course, replace(task, monitor=task.monitor.aside(_MOST_PASSES + 1)), _nothing)
        for left in reversed(range(passes // ROUND)):
            course.go(1, "live", BOLD if left else STEADY)
            course.unwind()
        _take_in_all_frames(course, before, given)

        image, modes, coverage = self._fitted(stage, course, geometry)
        reached = saving.state_of(course) | {
            "given": given,
            "places": given,
            "fluxes": np.ones(count, np.float32),
            "light": course.light,
            "gain": np.array(stage.gain * frames.unit**0.5),
            "attained": np.array(course.score.attained),
            "set_up_with": state.get("set_up_with", np.array(count)),
            "map": state["map"] if state else _map(self.positions, geometry.positions),
            **vars(geometry.optics),
        }
        present = Snapshot(image.reshape(1, -1), modes[0], reached, None, image.shape, coverage)
        task.monitor.note("live", course.objective, course.step, lambda: present)
        outliers = np.broadcast_to(False, self.measurement_shape)
        return Picture(image, _NO_VERDICT, outliers, np.zeros(len(RESIDUAL_EDGES) - 1), 0)

    def _chosen(self, known: int) -> Array:
        places = self.positions
        most = max(_OLD_ENTRIES // int(np.prod(self.measurement_shape[1:])), _FEWEST_OLD_FRAMES)
        if known <= most:
            return np.arange(len(places))
        distances = KDTree(places[min(known, len(places) - 1) :]).query(places[:known])[0]
        near, far = np.split(np.argsort(distances, kind="stable"), [most * 7 // 8])
        # These keep the probe from drifting away from what the rest of the image was fitted with.
        anchors = np.random.default_rng(known).choice(far, most - len(near), replace=False)
        return np.sort(np.concatenate([near, anchors, np.arange(known, len(places))]))

    def _set_up(self, measured: Measured, task: Task) -> tuple[Geometry, Array]:
        stated = Geometry(self.positions, self.linear.propagation, self.pixel_size)
        trial, best = SetUp(
            measured, stated, self.probe, self.refines_probe, self.beamline, task.monitor
        ).choose()
        trial = best if all(c.aspect in self.find for c in best.geometry.changes) else trial
        return trial.geometry, trial.modes

    def _kept(self, state: State) -> tuple[Geometry, Array]:
        """The origin moves by whole pixels only, or each round would blur the image."""
        places = (self.positions - self.positions[0]) @ state["map"] + state["given"][0] - 1
        places -= np.minimum(np.floor(places.min(axis=0) + 1e-6), 0)
        optics = Optics(state["tilt"], state["transfers"])
        geometry = _Kept(np.maximum(places, 0), self.linear.propagation, None, settled=optics)
        return geometry, state["modes"]

    def _laid_out(
        self, task: Task, measured: Measured, geometry: Geometry, modes: Array, chosen: Array
    ) -> Stage:
        """The chosen frames, on a sample that has room for all."""
        places = geometry.positions[chosen]
        part = replace(self, positions=places)
        part.signal_shape = needed_shape(geometry)
        afresh = replace(task, start=None, resume=None)
        return part._staged(afresh, measured, replace(geometry, positions=places), modes)


def _is_worth_keeping(state: State, count: int) -> bool:
    if "set_up_with" not in state or len(state["given"]) > count:
        return False
    enough = _FRAMES_TO_SET_UP if state["attained"] > _POOR else _FRAMES_TO_GIVE_UP
    is_due = state["set_up_with"] < enough and count >= 2 * state["set_up_with"]
    return bool(np.isfinite(state["modes"]).all() and not is_due)


def _map(stated: Array, settled: Array) -> Array:
    """Across a scan that is still a line, nothing changes."""
    offsets = stated - stated[0]
    return np.eye(2) + np.linalg.lstsq(offsets, settled - settled[0] - offsets, 1e-6)[0]


def _go_on(course: Course, state: State, given: Array) -> None:
    """Where there was no light yet, the sample begins like the nearest place that had some."""
    fit, light = course.fit, state["light"]
    before = np.rint(given[0] - state["given"][0]).astype(int)
    room = np.maximum(fit.sample.image.shape - before - light.shape, 0)
    window = tuple(map(slice, fit.sample.image.shape))
    sample, light = (
        np.pad(v, [*zip(before, room, strict=True)])[window] for v in (state["sample"], light)
    )
    is_dark = light < 0.1 * np.average(light, weights=light + 1e-30)
    nearest = ndimage.distance_transform_edt(is_dark, return_distances=False, return_indices=True)
    smooth = ndimage.uniform_filter(sample[tuple(nearest)], 15)
    fit.sample.image[...] = np.where(is_dark, smooth, sample)
    fit.probe.modes = state["modes"] / fit.frames.unit**0.5
    course.passes = int(state["passes"][0])
    course.halt()
    course.survey(learns=False)


def _take_in_all_frames(course: Course, before: Array, given: Array) -> None:
    """Where the round had few of the frames that light a pixel, the earlier rounds know better."""
    image = course.fit.sample.image
    visits = np.zeros(image.shape, np.float32)
    np.add.at(visits, tuple(np.rint(given).astype(int).T), 1)
    light = signal.fftconvolve(visits, course.fit.probe.light)[tuple(map(slice, image.shape))]
    light = np.maximum(light, course.light)
    share = np.clip(4 * course.light / (light + 1e-30) - 1, 0, 1)
    image[...], course.light = before + share * (image - before), light


def _nothing(course: Course) -> Snapshot:
    return Snapshot(np.empty((1, 0)))
