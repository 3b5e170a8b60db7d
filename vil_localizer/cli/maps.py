"""`vil map ...`"""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .map_update import update
from .map_views import export, info
from .options import Calibration, ConfigFile, InitialPose, MapPath, Output, Overrides
from .poses import Poses, PosesFrame, PosesMount, given_poses, slam_poses
from .terminal import show_progress

if TYPE_CHECKING:
    from ..config import Config
    from ..formats import Recording

app = typer.Typer(help="Build and examine maps.", no_args_is_help=True)


class Selection(str, enum.Enum):
    ILP = "ilp"
    COUNT = "count"


class Features(str, enum.Enum):
    SIFT = "sift"
    XFEAT = "xfeat"


FeaturesOption = Annotated[
    Features | None,
    typer.Option(help="xfeat needs `vil model add`. Default: sift, or an extended map's own."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster. Default: this machine.")
]


def _open_all(
    recordings: list[Path], calib: Path | None, config: ConfigFile, overrides: Overrides
) -> "tuple[list[Recording], Config]":
    from ..formats import open_recording, read_config

    settings = read_config(config, overrides or ())
    return [open_recording(path, calib, settings) for path in recordings], settings


@app.command()
def build(
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...")],
    output: Output,
    poses: Poses = None,
    poses_frame: PosesFrame = "",
    poses_mount: PosesMount = None,
    no_poses: Annotated[
        bool,
        typer.Option("--no-poses", help="Estimate the poses, even if the recordings have some."),
    ] = False,
    extend: Annotated[
        bool, typer.Option("--extend", help="Add to the map that is there, in its frame.")
    ] = False,
    scheduler: Scheduler = None,
    initial_pose: InitialPose = None,
    calib: Calibration = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    features: FeaturesOption = None,
) -> None:
    """Build a visual map from recordings, with or without poses."""
    from ..formats import parse_pose
    from ..mapping import build_point_map

    opened, settings = _open_all(recordings, calib, config, overrides)
    given = given_poses(opened, poses, poses_frame, poses_mount, settings)
    if given is None and not no_poses:
        given = slam_poses(opened, extend, settings)
    build_point_map(
        opened,
        output,
        given,
        settings,
        show_progress,
        use_poses=not no_poses,
        extend=extend,
        scheduler=scheduler,
        initial_pose=parse_pose(initial_pose, "--initial-pose") if initial_pose else None,
        features=features.value if features else None,
    )
    info(output)


@app.command()
def add_lines(
    path: MapPath,
    file: Annotated[Path, typer.Argument(help="Rows of x1 y1 z1 x2 y2 z2, or an OBJ file.")],
    sigma: Annotated[float, typer.Option(help="How far the lines may be off, in metres.")] = 0.015,
) -> None:
    """Set the map's 3D lines. A missing map is created."""
    from .. import mapping
    from ..formats import read_lines

    mapping.add_lines(path, read_lines(file), sigma)
    info(path)


@app.command()
def add_cloud(
    path: MapPath,
    file: Annotated[
        Path, typer.Argument(help="A PLY, PCD, LAS, LAZ or XYZ file, z-up, in metres.")
    ],
    extract_lines: Annotated[
        bool, typer.Option("--extract-lines", help="Also set the map's lines from it.")
    ] = False,
    voxel_size: Annotated[
        float | None,
        typer.Option(help="Metres. Default: 0.03, or more if the cloud is sparse or huge."),
    ] = None,
) -> None:
    """Set the map's LiDAR cloud. A missing map is created."""
    from .. import mapping
    from ..formats import read_cloud

    mapping.add_cloud(path, read_cloud(file), extract_lines, voxel_size, show_progress)
    info(path)


@app.command()
def filter_cloud(
    path: MapPath,
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Bags with scans and images.")
    ],
    lidar: Annotated[
        Path, typer.Option(help="T_lidar_imu as four rows: takes IMU coordinates to the scanner's.")
    ],
    poses: Poses = None,
    poses_frame: PosesFrame = "",
    poses_mount: PosesMount = None,
    calib: Calibration = None,
    voxel_size: Annotated[float, typer.Option(min=0.01, help="Metres.")] = 0.2,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Set the map's cloud to what stays put across recordings and shows in their images."""
    from .. import mapping
    from ..formats import read_transform
    from ..geometry import merged

    opened, settings = _open_all(recordings, calib, config, overrides)
    given = given_poses(opened, poses, poses_frame, poses_mount, settings)
    trajectory = merged(given) if given else None
    mapping.filter_cloud(path, opened, read_transform(lidar), trajectory, voxel_size, show_progress)
    info(path)


@app.command()
def import_colmap(
    model: Annotated[Path, typer.Argument(help="The folder of a text or binary model.")],
    images: Annotated[Path, typer.Option(help="The folder of its images.")],
    output: Output,
    scale: Annotated[float | None, typer.Option(help="Metres in one unit of the model.")] = None,
    up: Annotated[
        str | None, typer.Option(metavar='"x y z"', help="The model's up direction.")
    ] = None,
    poses: Annotated[
        Path | None,
        typer.Option(
            help="The left camera's poses; with --calib, the IMU's. Replaces --scale and --up."
        ),
    ] = None,
    calib: Calibration = None,
    features: FeaturesOption = None,
) -> None:
    """Build a visual map from a COLMAP model and its images."""
    from .. import mapping
    from ..formats import parse_numbers, read_calibration, read_trajectory

    mapping.import_colmap(
        model,
        images,
        output,
        scale=scale,
        up=None if up is None else parse_numbers(up, "x y z", "--up"),
        poses=read_trajectory(poses) if poses else None,
        rig=read_calibration(calib) if calib else None,
        progress=show_progress,
        features=features.value if features else None,
    )
    info(output)


@app.command()
def register(
    path: MapPath,
    poses: Annotated[
        Path | None, typer.Option(help="Surveyed poses of the IMU during the map's recordings.")
    ] = None,
    to_cloud: Annotated[
        str | None,
        typer.Option(
            metavar='"x y z qx qy qz qw"',
            help="The rough pose, in the map's cloud, where its trajectory starts.",
        ),
    ] = None,
) -> None:
    """Move a map's visual layers into the frame of surveyed poses, or of its cloud."""
    from .. import mapping
    from ..formats import parse_pose, read_trajectory

    if poses is not None and to_cloud is None:
        print(
            f"The trajectory is "
            f"{mapping.register_to_poses(path, read_trajectory(poses)):.3f} m RMS from the poses."
        )
    elif to_cloud is not None and poses is None:
        distance = mapping.register_to_cloud(path, parse_pose(to_cloud, "--to-cloud"))
        print(f"The median landmark is {distance:.3f} m from the cloud.")
    else:
        raise InputError("give one of --poses and --to-cloud")


@app.command()
def compress(
    path: MapPath,
    output: Output,
    keep: Annotated[float, typer.Option(help="The share of landmarks to keep.")] = 0.33,
    max_landmarks: Annotated[int, typer.Option(help="The most to keep in one tile.")] = 320_000,
    selection: Annotated[
        Selection, typer.Option(help="The integer program, or the observation count.")
    ] = Selection.COUNT,
    time_limit: Annotated[
        float, typer.Option(help="Seconds for each tile's integer program.")
    ] = 30.0,
    descriptor_share: Annotated[
        float, typer.Option(help="The share of a landmark's descriptors to keep.")
    ] = 0.33,
    code_bytes: Annotated[int, typer.Option(help="Bytes for one descriptor.")] = 12,
    tile_size: Annotated[float, typer.Option(help="Metres.")] = 150.0,
    scheduler: Scheduler = None,
) -> None:
    """Write a much smaller copy of a visual map."""
    from ..mapping import Compression, compress_map

    settings = Compression(
        keep, max_landmarks, selection.value, time_limit, descriptor_share, code_bytes, tile_size
    )
    compress_map(path, output, settings, scheduler, show_progress)
    info(output)


@app.command()
def upgrade(path: MapPath) -> None:
    """Store the index of a map from an earlier release, so that its tiles load at once."""
    from ..maps import store_index

    store_index(path)
    info(path)


@app.command()
def georeference(
    path: MapPath,
    crs: Annotated[
        str, typer.Argument(help="The projection of the map's x and y, such as EPSG:32632.")
    ],
    altitude: Annotated[
        float | None, typer.Option(help="Of the map's z = 0, as the receiver gives altitudes.")
    ] = None,
) -> None:
    """Say where the map lies, so that NavSatFix messages guide the search and hold the pose."""
    from ..maps import set_georeference

    set_georeference(path, crs, altitude)
    print(f"{path} is in {crs}")


app.command()(update)
app.command()(info)
app.command()(export)
