"""Connections to a Beacon service."""

import contextlib
import weakref

from beacon_client.credentials import Credentials, File
from beacon_client.local_server import LocalServer
from beacon_client.replicas import ReplicaSet
from beacon_client.request import Patience, Request
from beacon_client.results import LayerResult
from beacon_client.targets import parse_targets
from beacon_client.wire import Job

# A local server's part of a GPU on which the model runs too.
SHARED_GPU_FRACTION = 0.4


class Client:
    """Holds credentials and connections; pass it as `server`. It is thread-safe.

    `server` is a gRPC target or a comma-separated list, and each address behind a name is a
    replica. Without it, a beacon-server from the PATH runs on loopback until `close`, with
    `devices` and `gpu_memory_fraction` as its flags of those names.

    Any `tls` argument turns TLS on; without `tls_ca` the system's authorities are trusted. A job
    goes on trying for `retry_for` seconds while no replica answers, or `connect_timeout` if none
    ever has. Waiting for a busy one has no limit.
    """

    def __init__(
        self,
        server: str | None = None,
        *,
        tls: bool = False,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        tls_server_name: str | None = None,
        token_file: File | None = None,
        retry_for: float = 300,
        connect_timeout: float = 10,
        devices: str | None = None,
        gpu_memory_fraction: float | None = None,
    ) -> None:
        credentials = Credentials(tls, tls_ca, tls_cert, tls_key, tls_server_name, token_file)
        resources = contextlib.ExitStack()
        self._close = weakref.finalize(self, resources.close)
        if server is None:
            if credentials.secure or token_file:
                raise ValueError("credentials need a server; pass its HOST:PORT too")
            local = LocalServer(devices, gpu_memory_fraction)
            resources.callback(local.stop)
            # Nothing restarts it, so there is little to wait for.
            server, retry_for = local.address, min(retry_for, connect_timeout)
        elif devices is not None or gpu_memory_fraction is not None:
            raise ValueError("a server that is already running has chosen its own devices")
        if not isinstance(server, str):
            raise TypeError(f"server must be 'HOST:PORT' or several with commas, not {server!r}")
        targets = parse_targets(server)
        credentials.check(targets)
        self._patience = Patience(retry_for, connect_timeout)
        self._replicas = ReplicaSet(targets, credentials)
        resources.callback(self._replicas.close)

    def solve(self, job: Job) -> LayerResult:
        """For this package's own use: see `quantize_layer`."""
        if not self._close.alive:
            raise ValueError("this Client has been closed; make a new one")
        return Request(self._replicas, self._patience, job).run()

    def close(self) -> None:
        self._close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    server: Client | str | None, *, shares_gpu: bool = False
) -> contextlib.AbstractContextManager[Client]:
    """The caller's own client, which stays open, or one for the length of the block."""
    if isinstance(server, Client):
        return contextlib.nullcontext(server)
    fraction = SHARED_GPU_FRACTION if server is None and shares_gpu else None
    return Client(server, gpu_memory_fraction=fraction)
