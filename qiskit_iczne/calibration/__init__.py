"""One file for each thing that is measured about the device. Each defines a `Calibration`."""
