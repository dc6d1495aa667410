"""What the circuits that should return to zero say of the noise."""
