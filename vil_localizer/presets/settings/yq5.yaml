# YQ5 bags. The calibration is the preset `yq5`. In a bag, the IMU is found by its type.
image_topic: /pointgrey/left/image_raw/compressed
right_image_topic: /pointgrey/right/image_raw/compressed
