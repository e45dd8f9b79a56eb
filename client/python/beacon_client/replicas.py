"""The replicas behind a list of targets, and whose turn it is."""

import math
import random
import threading
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import grpc

from beacon_client.credentials import Credentials, Pems
from beacon_client.errors import ServerError
from beacon_client.pace import Pace
from beacon_client.targets import Target

_RESOLVE_SECONDS = 5
_FIRST_REST_SECONDS = 0.05
_MAX_REST_DOUBLINGS = 6


@dataclass
class Replica:
    address: str
    channel: grpc.Channel
    pems: Pems
    last_used: float
    calls: int = 0
    failures: int = 0
    resting_until: float = 0

    def looks_sound(self) -> bool:
        """One that has failed is trusted again once it is connected. Asking starts a connection."""
        # grpcio's public way to ask is a thread for each channel, which raises when that is closed.
        ask = getattr(getattr(self.channel, "_channel", None), "check_connectivity_state", None)
        if ask is None:
            return True
        state = ask(True)
        if state == grpc.ChannelConnectivity.READY.value[0]:
            return True
        return not self.failures and state != grpc.ChannelConnectivity.TRANSIENT_FAILURE.value[0]


def _take(replica: Replica) -> Replica:
    replica.calls += 1
    replica.last_used = time.monotonic()
    return replica


class ReplicaSet:
    """Thread-safe. Names are looked up again during a run, so replicas may come and go."""

    def __init__(self, targets: Sequence[Target], credentials: Credentials) -> None:
        self.credentials = credentials
        self.answered = False  # Whether any replica ever has.
        self.pace = Pace()
        self._addresses: dict[Target, list[str]] = {target: [] for target in targets}
        self._replicas: dict[str, Replica] = {}
        self._resolved = -math.inf
        self._look_up_error = ""
        self._lock = threading.Lock()
        # Our own, so that the caller's seeded sequence is left alone.
        self._random = random.Random()

    def acquire(self, unfit: Collection[str] = ()) -> Replica | None:
        """The least busy replica whose address is not `unfit`, or None while all are resting."""
        with self._lock:
            awake = [replica for replica in self._awake() if replica.address not in unfit]
            if not self._replicas:
                raise ServerError(grpc.StatusCode.UNAVAILABLE, self._look_up_error)
            if all(address in unfit for address in self._replicas):
                raise ServerError(grpc.StatusCode.FAILED_PRECONDITION, "no replica is fit")
            awake.sort(key=lambda r: (not r.looks_sound(), r.calls, r.last_used))
            return next(map(_take, awake), None)

    def acquire_idle(self, most: int) -> list[Replica]:
        """Up to `most` that could start at once. Jobs that start together get different ones."""
        with self._lock:
            idle = [r for r in self._awake() if not r.calls and r.looks_sound()]
            return [_take(r) for r in sorted(idle, key=lambda r: r.last_used)[:most]]

    def release(self, replica: Replica, *, rest: bool) -> None:
        with self._lock:
            replica.calls -= 1
            if rest:
                longest = _FIRST_REST_SECONDS * 2 ** min(replica.failures, _MAX_REST_DOUBLINGS)
                replica.resting_until = time.monotonic() + longest * self._random.uniform(0.5, 1)
            replica.failures = replica.failures + 1 if rest else 0

    def close(self) -> None:
        with self._lock:
            for replica in self._replicas.values():
                replica.channel.close()

    def _awake(self) -> list[Replica]:
        self._resolve()
        pems = self.credentials.pems()
        wanted = {address: target for target, found in self._addresses.items() for address in found}
        for address, replica in list(self._replicas.items()):
            if (address not in wanted or replica.pems != pems) and not replica.calls:
                self._replicas.pop(address).channel.close()
        for address in wanted.keys() - self._replicas.keys():
            channel = self.credentials.open(wanted[address], address, pems)
            # Clients that start together should not all begin with the same replica.
            self._replicas[address] = Replica(address, channel, pems, -self._random.random())
        now = time.monotonic()
        return [replica for replica in self._replicas.values() if replica.resting_until <= now]

    def _resolve(self) -> None:
        if time.monotonic() - self._resolved < _RESOLVE_SECONDS:
            return
        for target in self._addresses:
            try:
                self._addresses[target] = target.resolve()
            except OSError as error:
                # If the name service is down, the replicas may well be up.
                self._look_up_error = f"cannot find {target.host}: {error.strerror}"
        self._resolved = time.monotonic()
