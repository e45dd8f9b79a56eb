"""Real servers on loopback. ctest puts the built programs on the PATH."""

import json
import subprocess

import pytest
import torch
from beacon_client import Client

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def start_server():
    started = []

    def start(*flags):
        listen = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0", "--threads", "1"]
        command = ["beacon-server", *listen, "--log-format", "json", *flags]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        events = (json.loads(line) for line in process.stderr)
        address = next(event["address"] for event in events if event["event"] == "listening")
        # The log must be read on, or the server would block on it.
        reader = subprocess.Popen(["cat"], stdin=process.stderr, stdout=subprocess.DEVNULL)
        started.extend([process, reader])
        return address

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def address(start_server):
    return start_server()


@pytest.fixture(scope="session")
def server(address):
    with Client(address) as client:
        yield client
