# Every setting at its default (docs/configuration.md). Serves --config and --params-file alike.
/**:
  ros__parameters:
    max_tracks: 150
    max_keypoints: 800
    keyframe_interval_s: 0.45
    use_stereo: true
    descriptor_index: multi_index
    match_filter: voting
    map_memory_mb: 500.0
    max_error_px: 4.0
    min_inliers: 10
    initial_position_sigma: 0.3
    initial_yaw_sigma_deg: 4.0
    cloud_adjustment: non_rigid
    rigid_adjustments: 5
    window_size: 16
    pixel_sigma_px: 1.0
    imu_noise_scale: 1.0
    gravity: 9.81
    map_tilt_sigma_deg: 0.5
    max_position_sigma: 1.0
    image_topic: ''
    right_image_topic: ''
    imu_topic: ''
    accel_topic: ''
    scan_topic: ''
    map_frame: map
    odom_frame: odom
    base_frame: base_link
    odom_tf: auto
    transform_tolerance: 0.2
    mask: ''
    right_mask: ''
    wheel_topic: ''
    wheel_base: differential
    fix_topic: ''
