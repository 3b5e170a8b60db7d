"""`vil locate` and `vil model add`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .options import AsJson, ConfigFile, MapPath, Overrides

if TYPE_CHECKING:
    from ..geometry import Camera
    from ..locating import Location

model_app = typer.Typer(help="Keep the networks of learned features.", no_args_is_help=True)


@model_app.command()
def add(file: Annotated[Path, typer.Argument(help="XFeat's published xfeat.pt.")]) -> None:
    """Take a network's published weights, for `vil map build --features xfeat`."""
    from ..mapping import add_model

    print(f"Added xfeat as {add_model(file)}")


def _camera(calib: Path) -> "Camera":
    """A photograph's camera needs no mount."""
    from ..formats.calibration import UnmountedRig, read_calibration_parts

    parts = read_calibration_parts(calib)
    if isinstance(parts, UnmountedRig):
        return parts.lenses[0].camera
    is_right = calib.name == "sensor.yaml" and calib.parent.name == "cam1"
    return parts.cameras[-1 if is_right else 0]


def _line(file: Path, location: "Location", as_json: bool) -> str:
    from ..formats import tum_line

    T, covariance = location.T_map_camera, location.covariance
    if as_json:
        return json.dumps(
            {
                "image": str(file),
                "T_map_camera": None if T is None else T.tolist(),
                "covariance": None if covariance is None else covariance.tolist(),
                "matches": len(location.offered),
                "inliers": location.inliers,
            }
        )
    if T is None or covariance is None:
        return f"{file}: not placed; no pose stands out among {len(location.offered)} matches"
    pose, sigma = (
        tum_line(0, T).split(maxsplit=1)[1].strip(),
        covariance.diagonal()[:3].max() ** 0.5,
    )
    return f"{file}: {pose}  (sigma {sigma:.3f} m, {location.inliers} inliers)"


def locate(
    path: MapPath,
    images: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="PNG or JPEG files.")],
    calib: Annotated[
        Path, typer.Option(help="The photographs' camera: any calibration, or a lone sensor.yaml.")
    ],
    gravity: Annotated[
        str | None, typer.Option(metavar='"x y z"', help="Points down, in the camera frame.")
    ] = None,
    gravity_sigma_deg: Annotated[float, typer.Option(min=0, help="How far it may be off.")] = 2.0,
    as_json: AsJson = False,
    draw: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw each image's matches in this folder.")
    ] = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Place photographs in a map. Prints the camera's x y z qx qy qz qw for each."""
    import cv2

    from ..formats import parse_numbers, read_config
    from ..formats.recordings import read_image
    from ..locating import Locator
    from ..maps import Map

    down = None if gravity is None else parse_numbers(gravity, "x y z", "--gravity")
    if down is not None and not down.any():
        raise InputError("--gravity is the zero vector; leave it out when it is unknown")
    locator = Locator(Map(path), _camera(calib), read_config(config, overrides or ()))
    failures = 0
    for index, file in enumerate(images):
        try:
            image = read_image(file)
            location = locator.locate(image, down, gravity_sigma_deg)
        except InputError as error:  # the other images are still placed
            failures, cause = failures + 1, str(error).removeprefix(f"{file}: ")
            print(f"error: {file}: {cause}", file=sys.stderr)
            if as_json:
                print(json.dumps({"image": str(file), "T_map_camera": None, "error": cause}))
            continue
        print(_line(file, location, as_json), flush=True)
        if draw is not None:
            draw.mkdir(parents=True, exist_ok=True)
            # Numbered, since images from different folders may share a name.
            picture = cv2.imencode(".png", locator.draw(image, location))[1]
            (draw / f"{index:03}_{file.stem}.png").write_bytes(picture.tobytes())
    if failures:
        raise typer.Exit(2)
