"""Small scans as laboratory scanners leave them."""

import numpy as np
import tifffile
from io_scans import WIDTH, integrals
from ole_files import write_ole

FAN = {"source_distance": 100.0, "detector_distance": 400.0, "pixel_size": 0.2}
TURN = np.arange(30) * 12.0
WHITE = 60_000
XTEK = {"Name": "part", "SrcToObject": 100, "SrcToDetector": 400, "DetectorPixelSizeX": 0.2, "DetectorPixelsX": WIDTH}
XTEK |= {"DetectorPixelsY": 3, "WhiteLevel": WHITE, "Projections": 30, "InitialAngle": 0, "AngularStep": 12}
SKYSCAN = {"Filename Prefix": "bone_1", "Number Of Files": 30, "Number of Columns": WIDTH, "Rotation Step (deg)": 12}
SKYSCAN |= {"Object to Source (mm)": 100, "Camera to Source (mm)": 400, "Image Pixel Size (um)": "   50.00"}
PCA = """[Geometry]\nFDD=400\nFOD=100\nVoxelSizeX=0.05\nVoxelSizeY=0.05\nCalibValue=-1.5\ncx=33.5\ncy=1\nTilt=0.0
[CalibValue]\nNumberImages=18\n[CT]\nType=0\nNumberImages=30\nRotationSector=360\n[AutoScO]\nActive=1
[Trajectory]\nActive=0\n[Image]\nDimX=64\nDimY=3\nRotation=0\nFreeRay=60000\n"""


def frames(degrees=TURN, **geometry):
    return np.rint(WHITE * np.exp(-integrals(degrees, **geometry))).astype("u2")


def write_scanner(folder, file, settings, names, degrees=TURN, encoding="cp1252", data=None):
    lines = [f"{key}={value}" for key, value in settings.items() if value is not None]
    (folder / file).write_bytes("\r\n".join(["[Acquisition]", "Operator=Zoë 100%", *lines]).encode(encoding))
    for name, frame in zip(names, frames(degrees) if data is None else data, strict=True):
        tifffile.imwrite(folder / name, frame)
    return folder / file


def nikon(folder, numbers=range(1, 31), degrees=TURN, suffix=".xtekct", **changes):
    return write_scanner(folder, f"part{suffix}", XTEK | changes, [f"part_{n:04}.tif" for n in numbers], degrees)


def skyscan(folder, changes=None, encoding="cp1252", data=None, prefix="bone_1"):
    count, rows, columns = (data := frames() if data is None else data).shape
    sizes = {"Number Of Files": count, "Number of Rows": rows, "Number of Columns": columns}
    settings = SKYSCAN | sizes | {"Filename Prefix": prefix, "Rotation Step (deg)": 360 / count} | (changes or {})
    names = [f"{prefix}{number:04}.tif" for number in range(count)]
    return write_scanner(folder, f"{prefix}.log", settings, names, encoding=encoding, data=data)


def waygate(folder, text=PCA):
    (folder / "plug.pca").write_text(text)
    for number, frame in enumerate(frames(np.r_[TURN, 360]), 1):
        tifffile.imwrite(folder / f"plug{number:05}.tif", frame)
    for name, level in [("plug_bright_100kV_1Det.tif", 9000), ("plug_Dark_1000.tif", 900)]:
        tifffile.imwrite(folder / name, np.full((3, WIDTH), level, "u2"))
    for number in range(4, 30, 3):  # the scanner's own check of the sample's drift
        tifffile.imwrite(folder / f"plugASO_{number:05}.tif", frames()[number])
    return folder / "plug.pca"


def xradia(path, data=None, degrees=TURN, **changes):
    """Bottom row first, and with angles that grow the other way, as the scanner has them."""
    data = (frames(degrees) if data is None else data)[:, ::-1]
    count, rows, columns = data.shape
    sizes = {
        "NoOfImages": count,
        "ImageHeight": rows,
        "ImageWidth": columns,
        "DataType": 5 if data.itemsize == 2 else 10,
    }
    values = {
        "Angles": np.negative(degrees),
        "PixelSize": 50,
        "StoRADistance": [-100] * count,
        "DtoRADistance": [300] * count,
    }
    streams = {f"ImageInfo/{name}": np.uint32(size) for name, size in sizes.items()}
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in values.items()}
    streams |= {f"ImageData{index // 100 + 1}/Image{index + 1}": frame for index, frame in enumerate(data)}
    streams |= {"ReferenceData/Image": np.full((rows, columns), WHITE, "f4")} | changes
    return write_ole(path, {name: value for name, value in streams.items() if value is not None})
