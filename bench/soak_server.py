"""A beacon-server on loopback, for the soak benchmarks."""

import json
import subprocess
import time
from http.client import HTTPConnection
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def http_get(address: str, path: str) -> str:
    connection = HTTPConnection(address, timeout=10)
    try:
        connection.request("GET", path)
        return connection.getresponse().read().decode()
    finally:
        connection.close()


def read_metrics(address: str) -> dict[str, float]:
    lines = http_get(address, "/metrics").splitlines()
    pairs = (line.rpartition(" ") for line in lines if not line.startswith("#"))
    return {series: float(value) for series, _, value in pairs}


class Server:
    """Starts at once, and is stopped at the end of a `with` block."""

    def __init__(self, log: Path, *flags: str, listen: str = "127.0.0.1:0") -> None:
        command = [str(ROOT / "build/bin/beacon-server"), "--log-format=json", *flags]
        command += [f"--listen={listen}", "--metrics-listen=127.0.0.1:0"]
        self.log = log
        with log.open("w") as stream:
            self.process = subprocess.Popen(command, stderr=stream)
        while not (started := self.events("listening")):
            if self.process.poll() is not None:
                raise SystemExit(f"beacon-server did not start: {log.read_text()}")
            time.sleep(0.02)
        self.address = str(started[0]["address"])
        self.metrics_address = str(started[0]["metrics"])

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        self.process.wait()

    def events(self, name: str) -> list[dict[str, object]]:
        whole_lines = self.log.read_text().split("\n")[:-1]
        lines = (json.loads(line) for line in whole_lines if line.startswith("{"))
        return [line for line in lines if line["event"] == name]

    def metrics(self) -> dict[str, float]:
        return read_metrics(self.metrics_address)

    def peak_resident_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024
