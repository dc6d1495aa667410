import os

# Before NumPy and Aer load: the tests run in parallel, and their arrays are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import socket

import pytest
from hypothesis import HealthCheck, settings
from service import Clock, Server, Service

from qiskit_iczne.execution import network
from qiskit_iczne.methods.auto import constants

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _instant_pauses(monkeypatch):
    monkeypatch.setattr(network, "pause", Clock.pause)


@pytest.fixture
def server(monkeypatch):
    """The stand-in for IBM's service. A test that has it may open no connection."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("It opened a connection."))
    return Server()


@pytest.fixture
def backend(server):
    return Service(server).backend()


@pytest.fixture
def segments(monkeypatch):
    """Let the default method fold segments on a device whose gates would be too noisy for that."""
    monkeypatch.setattr(constants, "SEGMENT_DECAY", 0.07)
