"""The scan of scans.py as each program and standard saves it: the files, by their names."""

import h5py
import numpy as np

from tests.files.samples import gatan, hdf5
from tests.files.scans import DETECTOR_PIXEL, DISTANCE, FRAMES, PIXEL, POSITIONS, PROBE, WAVELENGTH

METRES = POSITIONS * PIXEL
TRANSLATION = np.c_[METRES[:, ::-1], np.zeros(30)]
BY_ROWS = FRAMES.reshape(5, 6, 32, 32)
DETECTOR = "entry_1/instrument_1/detector_1"


def tree(datasets, attributes=None):
    """A dataset may be a (value, unit) pair. `attributes` maps paths to theirs."""

    def build(file):
        for path, value in datasets.items():
            if value is not None:
                file[path] = value[0] if isinstance(value, tuple) else value
            if isinstance(value, tuple):
                file[path].attrs["units"] = value[1]
        for path, named in (attributes or {}).items():
            (file[path] if path in file else file.create_group(path)).attrs.update(named)

    return hdf5(build)


def cxi(**changes):
    """The changes are to the detector's fields, or to "energy", "illumination" or "translation"."""
    fields = {
        "data": FRAMES,
        "distance": DISTANCE,
        "x_pixel_size": DETECTOR_PIXEL,
        "y_pixel_size": DETECTOR_PIXEL,
        "energy": 8000 * 1.602176634e-19,
        "translation": TRANSLATION,
    } | changes
    source = "entry_1/instrument_1/source_1"
    groups = {
        "energy": source,
        "illumination": source,
        "translation": "entry_1/sample_1/geometry_1",
    }
    link = {"entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}/data")}
    return tree({f"{groups.get(n, DETECTOR)}/{n}": value for n, value in fields.items()} | link)


def _detector(path):
    pixels = {f"{path}/{axis}_pixel_size": (172, "microns") for axis in "xy"}
    return pixels | {f"{path}/distance": (2000, "mm")}


def _nexus():
    classes = {"": "entry", "/line": "instrument", "/line/camera": "detector"}
    classes |= {"/line/mono": "monochromator", "/plot": "data"}
    attributes = {f"run{path}": {"NX_class": f"NX{name}"} for path, name in classes.items()}
    attributes["run"]["default"] = "plot"
    attributes["run/plot"] |= {"signal": "counts", "axes": ["y", "x", ".", "."]}
    datasets = _detector("run/line/camera") | {
        "run/line/camera/data": BY_ROWS,
        "run/line/mono/energy": (8, "keV"),
        "run/plot/counts": h5py.SoftLink("/run/line/camera/data"),
        "run/plot/y": (np.arange(5) * 4e6 * PIXEL, "um"),
        "run/plot/x": (np.arange(6) * 2e6 * PIXEL, "um"),
        "run/monitor/data": np.ones(30),
    }
    return tree(datasets, attributes | {"run/monitor": {"signal": "data"}})


def _nxcxi_ptycho():
    moves = "entry_1/sample_1/transformations"
    datasets = _detector(DETECTOR) | {
        f"{DETECTOR}/data": BY_ROWS,
        "entry_1/instrument_1/source_1/energy": (3, "GeV"),
        "entry_1/instrument_1/beam_1/energy": (8, "keV"),
        "entry_1/data_1/data": FRAMES,
        f"{moves}/x": (-1e3 * METRES[:, 1].reshape(5, 6), "mm"),
        f"{moves}/y": (1e9 * METRES[:, 0].reshape(5, 6), "nm"),
    }
    return tree(datasets, {f"{moves}/x": {"vector": [-1, 0, 0]}})


def eiger(**detector):
    datasets = _detector("entry/instrument/detector") | {
        "entry/instrument/beam/incident_wavelength": (WAVELENGTH * 1e10, "angstrom"),
        "entry/sample/x": (METRES[:, 1], "m"),
        "entry/sample/y": (METRES[:, 0], "m"),
    }
    datasets |= {f"entry/instrument/detector/{name}": v for name, v in detector.items()}
    files = {}
    for number, frames in enumerate(np.split(FRAMES, [20]), 1):
        files[name := f"a_data_{number:06}.h5"] = tree({"entry/data/data": frames})
        datasets[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "/entry/data/data")
    return {"a_master.h5": tree(datasets)} | files


def ptylab(**changes):
    fields = {"ptychogram": FRAMES, "wavelength": [WAVELENGTH], "dxd": [DETECTOR_PIXEL]}
    return tree(fields | {"zo": [DISTANCE], "encoder": METRES - 1e-6} | changes)


def ptypy(is_linked=False, weights=None, propagation="farfield"):
    datasets = {"meta/energy": 8.0, "meta/distance": DISTANCE, "meta/psize": [DETECTOR_PIXEL] * 2}
    datasets["meta/propagation"], files = propagation, {}
    for number, rows in enumerate(np.split(np.arange(30), 15)):
        chunk = {"data": FRAMES[rows], "positions": METRES[rows], "indices": rows}
        chunk["weights"] = None if weights is None else weights[rows]
        if is_linked:
            files[name := f"a.ptyd.part{number:03}"] = tree(chunk)
            datasets[f"chunks/{number}"] = h5py.ExternalLink(name, "/")
        else:
            datasets |= {f"chunks/{number}/{name}": values for name, values in chunk.items()}
    return {"a.ptyd": tree(datasets)} | files


def _ptychodus():
    pixels = {f"detector_pixel_{side}_m": DETECTOR_PIXEL for side in ("height", "width")}
    places = np.r_[[[9.0, 9.0]], METRES]  # the first has no frame
    product = {f"probe_position_{axis}_m": places[:, index] for index, axis in enumerate("yx")}
    product |= {"probe_position_indexes": np.arange(31), "probe": PROBE[None, None]}
    geometry = {"detector_object_distance_m": DISTANCE, "photon_energy_eV": 8e3, "far_field": True}
    return {
        "diffraction.h5": tree(
            {"patterns": FRAMES, "indexes": np.arange(1, 31)}, {"patterns": pixels}
        ),
        "product.h5": tree(product, {"/": geometry}),
    }


_STEPS = [(4e9 * PIXEL, "nm"), (2e9 * PIXEL, "nm"), *[(1e-9 / (32 * PIXEL), "1/nm")] * 2]


def _emd(first, kind, spelled):
    axes = {
        f"root/cube/dim{first + index}": (np.array([0, step]), spelled[unit])
        for index, (step, unit) in enumerate(_STEPS)
    }
    attributes = {"/": {"version_major": 1}, "root/cube": {"emd_group_type": kind}}
    return tree(axes | {"root/cube/data": BY_ROWS}, attributes)


LAYOUTS = {
    "cxi": {"a.cxi": cxi()},
    "cxi with units": {
        "a.cxi": cxi(
            energy=(8, "keV"), distance=(200, "cm"), translation=(1e6 * TRANSLATION.T, "um")
        )
    },
    "cxi by rows": {"a.cxi": cxi(data=BY_ROWS, translation=METRES[:, ::-1].reshape(5, 6, 2))},
    "nexus": {"a.nxs": _nexus()},
    "nxcxi_ptycho": {"a.nxs": _nxcxi_ptycho()},
    "eiger": eiger(),
    "ptylab": {"a.hdf5": ptylab()},
    "ptylab turned": {
        "a.hdf5": ptylab(ptychogram=FRAMES[:, :, ::-1].transpose(0, 2, 1), orientation=[5])
    },
    "ptypy": ptypy(),
    "ptypy linked": ptypy(is_linked=True),
    "fold_slice": {
        "a_dp.hdf5": tree({"dp": FRAMES}),
        "a_para.hdf5": tree({"dx": [PIXEL], "ppY": METRES[:, 0], "ppX": METRES[:, 1]}),
    },
    "ptychodus": _ptychodus(),
    "py4dstem": {"a.h5": _emd(0, "array", {"nm": "nm", "1/nm": "nm^-1"})},
    "emd 0.2": {"a.emd": _emd(1, 1, {"nm": "[n_m]", "1/nm": "[n_m^-1]"})},
    "dm4": {"a.dm4": gatan(BY_ROWS, 4, _STEPS)},
    "dm3 with the scan last": {
        "a.dm3": gatan(BY_ROWS.transpose(2, 3, 0, 1), 3, _STEPS[2:] + _STEPS[:2])
    },
}


def saved(files, folder):
    """The path of the first."""
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder / next(iter(files))
