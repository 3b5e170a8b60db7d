# The YQ5 rig, as calibrated by Ding et al. 2018 (Zhejiang University). The published camera-IMU
# rotation is replaced by the nearest true one. No IMU noise is published, so the defaults apply.
cam0:
  rostopic: /pointgrey/left/image_raw
  resolution: [1280, 1024]
  intrinsics: [854.64663, 854.68148, 646.22031, 510.62377]
  distortion_model: radtan
  distortion_coeffs: [-0.0947684785, 0.0797695027, -0.0011308922, -0.0020611476]
  T_cam_imu:
  - [0.028010805, -0.999531967, 0.012298034, 0.258099021]
  - [-0.019474625, -0.012846199, -0.99972782, -0.068076538]
  - [0.999417897, 0.027763681, -0.019825343, -0.154745404]
  - [0.0, 0.0, 0.0, 1.0]
cam1:
  rostopic: /pointgrey/right/image_raw
  resolution: [1280, 1024]
  intrinsics: [856.27022, 856.80074, 639.1402, 490.21495]
  distortion_model: radtan
  distortion_coeffs: [-0.0966279294, 0.0866045806, -0.003583726, 8.94486e-05]
  T_cam_imu:
  - [0.026479968, -0.99964405, -0.00325347, -0.243127306]
  - [-0.01981142, 0.002729185, -0.99980001, -0.065557736]
  - [0.99945301, 0.026539129, -0.0197321, -0.136336289]
  - [0.0, 0.0, 0.0, 1.0]
