# A RealSense D435i under realsense2_camera's default names. Enable infra1, infra2, gyro and accel,
# and turn the emitter off. It needs no calibration: the driver publishes CameraInfo and TF.
image_topic: /camera/camera/infra1/image_rect_raw
right_image_topic: /camera/camera/infra2/image_rect_raw
imu_topic: /camera/camera/gyro/sample
accel_topic: /camera/camera/accel/sample
