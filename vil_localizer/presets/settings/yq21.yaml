# YQ21 bags, with both eyes in one image. Give a calibration for 672x376 an eye.
image_topic: /camera/image_raw
