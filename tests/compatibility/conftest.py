import os
import subprocess
from pathlib import Path

import pytest
from released import RELEASE, Protocol, real_server


@pytest.fixture(scope="session")
def programs():
    return Path(os.environ["BEACON_BUILD_DIR"], "bin")


@pytest.fixture(scope="session")
def beacon(programs):
    def run(*arguments, status=0):
        done = subprocess.run([programs / "beacon", *arguments], capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def server(programs):
    with real_server(programs) as started:
        yield started


@pytest.fixture(scope="session")
def old():
    return Protocol(RELEASE)
