"""From bits to readout-corrected values, with their errors."""
