"""One file for each `Calibration` of the device, and the `statistics` and `pairs` they share."""
