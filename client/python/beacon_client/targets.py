"""Server addresses, in the forms that `beacon --server` takes."""

import ipaddress
import re
import socket
from dataclasses import dataclass

_DEFAULT_PORT = 50051
_HOST_PORT = re.compile(r"(?:dns:///|dns:|ipv[46]:)?(?:\[([^][/ ]+)\]|([^][/ :]+))(?::(\d{1,5}))?")


def _join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class Target:
    text: str
    host: str = ""  # Empty where gRPC itself is to make sense of the text.
    port: int = _DEFAULT_PORT

    @staticmethod
    def parse(text: str) -> "Target":
        if text.startswith(("http://", "https://")):
            raise ValueError(f"{text!r} is a URL; write the server as HOST:PORT")
        if text.startswith(("unix:", "unix-abstract:")) or "://" in text.removeprefix("dns:///"):
            return Target(text)
        match = _HOST_PORT.fullmatch(text)
        if not match or (port := int(match[3] or _DEFAULT_PORT)) > 65535:
            raise ValueError(
                f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:{_DEFAULT_PORT}"
            )
        return Target(_join(match[1] or match[2], port), match[1] or match[2], port)

    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost" or self.text.startswith("unix:")

    def resolve(self) -> list[str]:
        """One gRPC target for each replica. A host with both kinds of address counts once."""
        if not self.host:
            return [self.text]
        found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        hosts = [str(entry[4][0]) for entry in found]
        v4 = [f"ipv4:{host}:{self.port}" for host in hosts if ":" not in host]
        return v4 or [f"ipv6:{_join(host, self.port)}" for host in hosts]


def parse_targets(text: str) -> list[Target]:
    targets = [Target.parse(part.strip()) for part in text.split(",") if part.strip()]
    if not targets:
        raise ValueError("no server is named; give HOST:PORT or a comma-separated list of them")
    return targets
