"""A beacon-server of our own, on loopback."""

import collections
import json
import os
import shutil
import subprocess
import threading
from concurrent.futures import Future
from concurrent.futures import TimeoutError as FutureTimeout

import grpc

from beacon_client.errors import ServerError

_START_SECONDS = 120
_STOP_SECONDS = 10


def _command(devices: str | None) -> list[str]:
    program = shutil.which("beacon-server")
    if not program:
        raise ServerError(
            grpc.StatusCode.UNAVAILABLE,
            "no server was given, and beacon-server is not on the PATH. Install Beacon's .deb, or "
            "run scripts/build in its source and add build/bin to the PATH, or pass "
            "server='HOST:PORT'",
        )
    # Where util-linux has it, the kernel stops the server even if Python is killed.
    guard = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
    listen = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
    choice = [f"--devices={devices}"] if devices else []
    return [*guard, program, *listen, *choice, "--log-format", "json"]


class LocalServer:
    def __init__(self, devices: str | None, gpu_memory_fraction: float | None) -> None:
        self._environment = dict(os.environ)
        if gpu_memory_fraction is not None:
            # Not the flag, which a server of release 0.1 would refuse.
            self._environment["BEACON_GPU_MEMORY_FRACTION"] = str(gpu_memory_fraction)
        self._process: subprocess.Popen[str] | None = None
        address: Future[str] = Future()
        arguments = _command(devices), address
        self._thread = threading.Thread(target=self._watch, args=arguments, daemon=True)
        self._thread.start()
        try:
            self.address = address.result(_START_SECONDS)
        except BaseException as error:
            self.stop()
            if not isinstance(error, FutureTimeout):
                raise
            message = f"beacon-server did not start listening in {_START_SECONDS} s"
            raise ServerError(grpc.StatusCode.UNAVAILABLE, message) from None

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            self._thread.join(_STOP_SECONDS)
            self._process.kill()
            self._process.wait()

    def _watch(self, command: list[str], address: "Future[str]") -> None:
        """Starts the server here, as the death signal comes when the starting thread ends."""
        last_lines: collections.deque[str] = collections.deque(maxlen=10)
        try:
            # In a session of its own, a Ctrl-C that only interrupts one job does not reach it.
            with subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                errors="replace",
                env=self._environment,
                start_new_session=True,
            ) as self._process:
                for line in self._process.stderr or ():
                    last_lines.append(line)
                    if not address.done() and '"event":"listening"' in line:
                        address.set_result(json.loads(line)["address"])
        except OSError as error:
            last_lines.append(str(error))
        if not address.done():
            message = "beacon-server stopped at once: " + "".join(last_lines).strip()
            address.set_exception(ServerError(grpc.StatusCode.UNAVAILABLE, message))
