"""TLS files and bearer tokens. Both are read for each call, so they can be replaced mid-run."""

import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import grpc

from beacon_client.targets import Target

File = str | os.PathLike[str]
Pems = tuple[bytes | None, ...]

_MAX_TOKEN_FILE_BYTES = 1 << 20
_CHANNEL_OPTIONS = {
    "grpc.keepalive_time_ms": 20_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.http2.max_pings_without_data": 0,
    # Despite its name, this is how long a connection attempt may take.
    "grpc.min_reconnect_backoff_ms": 5_000,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 2_000,
    "grpc.use_local_subchannel_pool": 1,
    # gRPC's own retries would keep a copy of what was sent.
    "grpc.enable_retries": 0,
}


@dataclass(frozen=True)
class Credentials:
    tls: bool
    ca: File | None
    cert: File | None
    key: File | None
    server_name: str | None
    token_file: File | None

    @property
    def secure(self) -> bool:
        return bool(self.tls or self.ca or self.cert or self.key or self.server_name)

    def check(self, targets: Sequence[Target]) -> None:
        """Finds now what gRPC would only report as a failed handshake."""
        if bool(self.cert) != bool(self.key):
            raise ValueError("tls_cert and tls_key go together; give both")
        for target in targets:
            if self.token_file and not self.secure and not target.is_loopback():
                raise ValueError(f"the token would go to {target.text} in plain text; give tls_ca")
        self.metadata()
        self.pems()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            if self.ca:
                context.load_verify_locations(self.ca)
        except ssl.SSLError:
            raise ValueError(f"{self.ca} does not hold certificates in PEM form") from None
        try:
            if self.cert:
                # Without a password, an encrypted key would ask for one on the terminal.
                context.load_cert_chain(self.cert, self.key, password="")
        except ssl.SSLError:
            raise ValueError(
                f"{self.cert} and {self.key} are not a PEM certificate and its unencrypted key"
            ) from None

    def metadata(self) -> list[tuple[str, str]]:
        if not self.token_file:
            return []
        with open(self.token_file, "rb") as file:
            text = file.read(_MAX_TOKEN_FILE_BYTES)
        token = text.strip().partition(b"\n")[0].strip()
        if not re.fullmatch(rb"[!-~]{1,4096}", token):
            raise ValueError(
                f"the token file {self.token_file} must begin with a line of 1 to 4096 ASCII "
                "characters, without spaces"
            )
        return [("authorization", "Bearer " + token.decode())]

    def pems(self) -> Pems:
        paths = (self.ca, self.key, self.cert)
        return tuple(Path(path).read_bytes() if path else None for path in paths)

    def open(self, target: Target, address: str, pems: Pems) -> grpc.Channel:
        options: dict[str, int | str] = dict(_CHANNEL_OPTIONS)
        if target.host:
            # no_proxy lists names, and gRPC is given only the address.
            options["grpc.enable_http_proxy"] = 0
        if name := self.server_name or (target.host and target.text):
            options["grpc.ssl_target_name_override"] = options["grpc.default_authority"] = name
        if not self.secure:
            return grpc.insecure_channel(address, list(options.items()))
        # gRPC's default is a bundle of its own, which lacks authorities that the site has added.
        system = ssl.get_default_verify_paths().cafile
        authorities = pems[0] or (Path(system).read_bytes() if system else None)
        tls = grpc.ssl_channel_credentials(authorities, *pems[1:])
        return grpc.secure_channel(address, tls, list(options.items()))
