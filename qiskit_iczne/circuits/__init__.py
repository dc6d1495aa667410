"""One PUB's parametrised circuits and their angles. Nothing here knows of shots."""
