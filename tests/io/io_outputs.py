"""Outputs written with the true views in the place of the model's, and inputs that are rich in metadata."""

import json

import h5py
import numpy as np
from io_scans import BEAM, DEGREES, HEIGHT, OFFSET, WIDTH, counts, darks, flats, integrals, write_dxchange

from fcdm_diffusers.io import formats, open_scan
from fcdm_diffusers.io.writing import Volume

FINE = np.arange(60) * 3.0


def write_output(path, output, degrees=FINE, rows=None, reading=None, details=None, **changes):
    with open_scan(path, **reading or {}) as scan:
        rows = rows or range(scan.rows)
        of_lines = scan.values == "line-integrals"
        truth = integrals(degrees, rows=scan.rows)[:, rows.start : rows.stop]
        data = (truth if of_lines else np.exp(-truth)).astype("f4")
        views, sources = np.nonzero(np.isclose(degrees[:, None], np.rad2deg(scan.angles), atol=1e-4))
        data[views] = scan.read(slice(rows.start, rows.stop)).values.swapaxes(0, 1)[sources]
        volume = Volume(
            shape=data.shape,
            degrees=degrees,
            measured=np.isin(np.arange(len(degrees)), views),
            values="line-integrals" if of_lines else "transmission",
            is_sinogram=scan.is_sinogram,
            details={"input": str(path), "center": 31.5} | (details or {}),
            scan=scan,
            rows=rows,
            **{"has_std": False} | changes,
        )
        with formats.create(output, formats.files_of(output), volume) as arrays:
            for row in range(len(rows)):
                for role, array in arrays.items():
                    array.write(0, row, (data if role == "data" else 0.1 * truth)[:, row : row + 1])
    return output


def put(group, fields):
    """Datasets by path; a tuple is a value and its unit."""
    for name, value in fields.items():
        value, unit = value if isinstance(value, tuple) else (value, None)
        group[name] = value
        if unit:
            group[name].attrs["units"] = unit


def write_hdf5(path, fields, attributes=None, mode="a"):
    with h5py.File(path, mode) as file:
        put(file, fields)
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)
    return path


def value(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def record(path):
    return json.loads(value(path, "process/fcdm/record" if path.suffix == ".h5" else "entry0000/fcdm/record"))


def write_aps(path):
    """As the APS saves: flats first and last, the dark as one number, and areaDetector's lists for all frames."""
    write_dxchange(path, data_white=np.tile(flats(), (2, 1, 1)), data_dark=np.zeros_like(darks()))
    places = np.repeat([b"/exchange/data_dark", b"/exchange/data_white", b"/exchange/data"], [2, 2, 30])
    fields = {
        "implements": "exchange:measurement:process",
        "measurement/sample/name": np.array([b"rock"]),
        "measurement/instrument/monochromator/energy": ([25_000.0], "eV"),
        "measurement/instrument/detector/pixel_size": ([3.45], "microns"),
        "measurement/instrument/detector/array_size_y": [HEIGHT],
        "measurement/instrument/detection_system/objective/magnification": np.array([b"5"]),
        "measurement/instrument/camera_motor_stack/setup/camera_distance": ([60.0], "mm"),
        "measurement/instrument/source/current": (100 - DEGREES / 60, "mA"),
        "process/acquisition/dark_fields/dark_field_value": [float(OFFSET)],
        "process/acquisition/rotation/rotation_start": [0.0],
        "process/acquisition/rotation/rotation_step": [6.0],
        "process/acquisition/rotation/rotation_stop": [180.0],
        "process/acquisition/rotation/num_angles": np.array([30], "i4"),
        "defaults/HDF5FrameLocation": np.r_[places, places[2:4]],
        "defaults/NDArrayUniqueId": np.arange(36, dtype="i4") + 7,
        "defaults/NDArrayTimeStamp": np.arange(36) * 0.5,
    }
    return write_hdf5(path, fields, {"/": {"facility": "APS"}, "exchange/data": {"units": "counts", "note": "raw"}})


def write_esrf(path, degrees=DEGREES, flat_slots=(0,), entry="entry0000", flips=(True, False), version=None):
    """By the ESRF's own package, under a ring current that decays and is topped up. Flats stand before `flat_slots`."""
    import nxtomo
    import pint

    unit = pint.get_application_registry()
    slots = np.r_[0, 0, np.repeat(flat_slots, 2)]
    keys = np.insert(np.zeros(len(degrees), int), slots, [2, 2] + [1] * 2 * len(flat_slots))
    count = len(keys) + 1
    keys, angles = np.r_[keys, -1], np.r_[np.insert(degrees, slots, 0), 90]
    current = 0.2 - 0.002 * (np.cumsum(keys == 0) % 20)
    frames = np.where(keys[:, None, None] > 0, OFFSET + BEAM, counts(angles))
    frames = OFFSET + (frames - OFFSET) * (current / 0.2 * (keys != 2))[:, None, None]

    scan = nxtomo.NXtomo()
    detector, sample = scan.instrument.detector, scan.sample
    detector.data, detector.image_key_control = np.rint(frames).astype("u2"), keys
    detector.x_pixel_size = detector.y_pixel_size = 6.5 * unit.micrometer
    detector.distance, detector.half_acquisition = 120 * unit.millimeter, False
    detector.count_time = np.where(keys == 0, 0.1, 0.05) * unit.second
    detector.sequence_number, detector.tomo_n = np.arange(count, dtype="u4"), len(degrees)
    detector.field_of_view = "Full"
    detector.roi = (0, 100, WIDTH, 100 + HEIGHT)
    detector.set_transformation_from_lr_flipped(flips[0])
    detector.set_transformation_from_ud_flipped(flips[1])
    scan.instrument.beam.incident_energy = 19 * unit.keV
    scan.instrument.source.distance = -145 * unit.meter
    scan.control.data = current * unit.ampere
    sample.name, sample.rotation_angle = "rock", angles * unit.degree
    sample.x_pixel_size = sample.y_pixel_size = 1.3 * unit.micrometer
    sample.x_translation = np.where(keys == 1, 5.0, 0.25) * unit.millimeter
    sample.y_translation = sample.z_translation = np.zeros(count) * unit.millimeter
    scan.save(str(path), data_path=entry, nexus_path_version=version)
    return path


def write_diad(path, more=None):
    """No NXtomo entry: the keys lie beside the frames, and the angles in an NXdata."""
    keys, degrees = np.repeat([1, 2, 0, 1], [2, 2, 30, 2]), np.r_[np.zeros(4), DEGREES, 174, 174]
    fields = {
        "entry/instrument/imaging/data": np.concatenate([flats(), darks(), counts(), flats()]),
        "entry/instrument/imaging/image_key": keys,
        "entry/instrument/imaging/x_pixel_size": (0.54, "um"),
        "entry/instrument/imaging_sum/data": np.ones((36, 1, 1)),
        "entry/instrument/mono/bragg_angle": (5 + 1e-4 * np.arange(36), "deg"),
        "entry/imaging/data": h5py.SoftLink("/entry/instrument/imaging/data"),
        "entry/imaging/gts_theta_value": degrees + 0.01,
        "entry/imaging/gts_theta_value_set": degrees,
    }
    return write_hdf5(path, fields | (more or {}), {"entry": {"NX_class": "NXentry"}})


def write_cil(path, data, labels=("angle", "vertical", "horizontal"), more=None, **attributes):
    fields = {"data/data": data} | (more or {"data/rotation_angle": (np.deg2rad(DEGREES), "radian")})
    attributes |= {"data_type": "AcquisitionData"} | {f"dim{axis}": label for axis, label in enumerate(labels)}
    at = "entry1/tomo_entry"
    fields = {f"{at}/{name}": value for name, value in fields.items()}
    return write_hdf5(path, fields, {at: {"NX_class": "NXentry"}, f"{at}/data/data": attributes})
