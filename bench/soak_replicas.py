"""Quantizes a model twice: embedded, and on three replicas of which one is killed, one drained and
one added on the way, while a real Prometheus scrapes them. Needs Debian's prometheus.

Exits with 1 unless the two models are the same bytes and every query of the dashboard and the
alerts returns data. Arguments that it does not know go to `beacon quantize`.
"""

import argparse
import filecmp
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode

import yaml
from soak_server import ROOT, Server, http_get, read_metrics

MONITORING = ROOT / "deploy/overlays/monitoring"


def reserve_address(stack: ExitStack) -> str:
    """A port that stays ours, and refuses connections until one of our programs listens on it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


def start(stack: ExitStack, command: list[str]) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.terminate)
    return process


def start_prometheus(stack: ExitStack, folder: Path, targets: dict[str, list[str]]) -> str:
    jobs = [{"job_name": job, "static_configs": [{"targets": at}]} for job, at in targets.items()]
    config = folder / "prometheus.yaml"
    config.write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}))
    address = reserve_address(stack)
    flags = [f"--config.file={config}", f"--storage.tsdb.path={folder}/data", "--log.level=error"]
    start(stack, ["prometheus", f"--web.listen-address={address}", *flags])
    return address


def queries() -> list[str]:
    """The dashboard's, and each alert's without its threshold."""
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    rules = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["spec"]["groups"][0]["rules"]
    graphs = [target["expr"] for panel in panels for target in panel["targets"]]
    return [query.replace("$__rate_interval", "1m") for query in graphs] + [
        re.sub(r" [<>] \d+$", "", rule["expr"]) for rule in rules
    ]


def has_data(prometheus: str, query: str, since: float) -> bool:
    span = urlencode({"query": query, "start": since, "end": time.time(), "step": 1})
    series = json.loads(http_get(prometheus, f"/api/v1/query_range?{span}"))["data"]["result"]
    return any(value != "NaN" for one in series for _, value in one["values"])


def await_progress(run: subprocess.Popen[bytes], address: str, ratio: float) -> None:
    while run.poll() is None:
        with suppress(ConnectionError):
            if read_metrics(address)["beacon_model_progress_ratio"] >= ratio:
                return
        time.sleep(0.05)
    raise SystemExit("the run ended before it could be disturbed")


def disturbed_run(quantize: list[str], folder: Path) -> bool:
    with ExitStack() as stack:
        since = time.time()
        addresses = [reserve_address(stack) for _ in range(4)]

        def replica(index: int) -> Server:
            return stack.enter_context(Server(folder / f"{index}.log", listen=addresses[index]))

        killed, drained, steady = (replica(index) for index in range(3))
        client = reserve_address(stack)
        servers = [server.metrics_address for server in (killed, drained, steady)]
        prometheus = start_prometheus(stack, folder, {"beacon": servers, "client": [client]})
        run = start(stack, [*quantize, "--server", ",".join(addresses), "--metrics-listen", client])

        for ratio, victim, stop in [
            (0.2, killed, killed.process.kill),
            (0.4, drained, drained.process.terminate),
        ]:
            await_progress(run, client, ratio)
            while run.poll() is None and not victim.metrics()["beacon_jobs_running"]:
                time.sleep(0.005)
            stop()
        await_progress(run, client, 0.5)
        added = replica(3)
        run.wait()

        roles = {"killed": killed, "drained": drained, "steady": steady, "added": added}
        served = {role: len(server.events("job")) for role, server in roles.items()}
        empty = [query for query in queries() if not has_data(prometheus, query, since)]
        print(f"jobs: {served}; the drained replica exited with {drained.process.poll()}")
        print(f"of {len(queries())} queries, these returned no data: {empty}")
        return run.returncode == drained.process.poll() == 0 and all(served.values()) and not empty


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, usage="%(prog)s QUANTIZE_ARGUMENTS")
    quantize = [str(ROOT / "build/bin/beacon"), "quantize", *parser.parse_known_args()[1]]
    with tempfile.TemporaryDirectory() as name:
        calm, rough = Path(name, "calm"), Path(name, "rough")
        subprocess.run([*quantize, "-o", str(calm)], check=True)
        passed = disturbed_run([*quantize, "-o", str(rough)], Path(name))
        weights = [path.name for path in calm.glob("*.safetensors")]
        same = filecmp.cmpfiles(calm, rough, weights, shallow=False)[0] == weights != []
    print("the two models are", "the same bytes" if same else "DIFFERENT")
    sys.exit(0 if passed and same else 1)


if __name__ == "__main__":
    main()
