# The EuRoC MAV sensor, as calibrated by Burri et al. 2016 (ASL, ETH Zurich).
cam0:
  rostopic: /cam0/image_raw
  resolution: [752, 480]
  intrinsics: [458.654, 457.296, 367.215, 248.375]
  distortion_model: radtan
  distortion_coeffs: [-0.28340811, 0.07395907, 0.00019359, 1.76187e-05]
  T_cam_imu:
  - [0.014865543, 0.999557249, -0.025774437, 0.06522291]
  - [-0.99988093, 0.014967213, 0.003756188, -0.020706385]
  - [0.004140297, 0.02571553, 0.999660727, -0.008054602]
  - [0.0, 0.0, 0.0, 1.0]
cam1:
  rostopic: /cam1/image_raw
  resolution: [752, 480]
  intrinsics: [457.587, 456.134, 379.999, 255.238]
  distortion_model: radtan
  distortion_coeffs: [-0.28368365, 0.07451284, -0.00010473, -3.55591e-05]
  T_cam_imu:
  - [0.012555267, 0.999598781, -0.025389801, -0.044901981]
  - [-0.9997551, 0.013011905, 0.017900584, -0.020569771]
  - [0.018223771, 0.025158836, 0.999517347, -0.008638135]
  - [0.0, 0.0, 0.0, 1.0]
imu0: {gyroscope_noise_density: 0.00016968, gyroscope_random_walk: 1.9393e-05, accelerometer_noise_density: 0.002,
  accelerometer_random_walk: 0.003}
