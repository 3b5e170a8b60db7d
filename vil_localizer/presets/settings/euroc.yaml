# EuRoC MAV bags. The calibration is the preset `euroc`.
image_topic: /cam0/image_raw
right_image_topic: /cam1/image_raw
imu_topic: /imu0
