"""Rotations, rigid transforms, camera models and triangulation."""

from .camera import (
    MAX_IMAGE_SIDE,
    MOST_INTRINSICS,
    OPTICAL_AXES,
    Camera,
    bearing_moves,
    down_angles,
    to_rays,
    warm_up_lenses,
)
from .epipolar import FramePair, fit_unknowns
from .gates import chi2_limit
from .lenses import LENS_MODELS
from .linear import (
    argmax,
    cholesky,
    copy_matrix,
    generalized_eigh,
    multiply,
    pivoted_root,
    solve_factored,
    solve_lower,
    solve_lower_columns,
    sort_in_place,
)
from .point_update import PointUpdate, softened, track_costs, track_weights
from .rig import (
    CLOCK,
    EXACT,
    GROUP_SIZES,
    LENSES,
    MOUNT_PLACE,
    MOUNT_TURN,
    READOUT,
    SCALE,
    STEREO,
    UNKNOWN_MOUNT,
    ImuNoise,
    Rig,
    Sigmas,
    lens_group,
    place_group,
)
from .rotations import (
    exp_rotation,
    exp_twist,
    log_rotation,
    quaternion_of,
    rotation_of,
    warm_up_rotations,
)
from .segments import (
    clip_to_view,
    lengths,
    merge_collinear,
    parts_in_view,
    plane_normals,
    points_along,
    project,
    shares_at_rays,
)
from .trajectory import Trajectory, merged
from .transforms import (
    carried_pose,
    carried_twist,
    covering,
    cross_rows,
    fit_similarity,
    from_position_quaternion,
    invert,
    level_anchor,
    level_rotation,
    log_twist,
    make_transform,
    nearest_rotation,
    nearest_yaw,
    pose_error,
    skew,
    transform_points,
    twist_to_pose_error,
    with_error,
    yaw_rotation,
)
from .triangulation import (
    PRIOR_ROWS,
    Observations,
    PointRows,
    bearing_axes,
    join_observations,
    observations_without_priors,
    positions_and_covariances,
    range_rows,
    starts_of,
    triangulate,
    with_priors,
)
from .vectors import (
    add,
    apply,
    cross,
    dot,
    norm,
    perpendicular,
    rotate,
    row,
    scale,
    set_row,
    solve3,
    sub,
    translation,
    turn,
    unit,
    unrotate,
    vec,
)

__all__ = ["Camera", "ImuNoise", "Rig", "Trajectory"]
