# A wheeled robot under Nav2, whose base publishes /odom and odom -> base_link.
wheel_topic: /odom
odom_tf: external
transform_tolerance: 0.5
