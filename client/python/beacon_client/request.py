"""One job's way to its answer: spread over idle replicas, and retried for what is missing."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import grpc

from beacon_client.errors import ServerError
from beacon_client.pace import PART_CHANNELS
from beacon_client.replicas import Replica, ReplicaSet
from beacon_client.results import LayerResult
from beacon_client.wire import Collector, Job, Range, open_stream

_log = logging.getLogger("beacon_client")
_Code = grpc.StatusCode

_WORTH_RETRYING = {
    _Code.UNAVAILABLE,
    _Code.RESOURCE_EXHAUSTED,
    _Code.CANCELLED,
    _Code.DEADLINE_EXCEEDED,
    _Code.INTERNAL,
    _Code.UNKNOWN,
}
# A job may itself be what brings servers down, and must not go on doing so for ever.
_MAX_FRUITLESS_ATTEMPTS = 6


@dataclass(frozen=True)
class Patience:
    retry_for: float
    connect_timeout: float


@dataclass
class _Attempt:
    accepted: bool = False
    too_old: bool = False  # The replica does not know the job's grid.
    code: grpc.StatusCode = _Code.DATA_LOSS
    message: str = "the server ended the job with channels missing"


class Request:
    def __init__(self, replicas: ReplicaSet, patience: Patience, job: Job) -> None:
        self._replicas = replicas
        self._patience = patience
        self._job = job
        self._collector = Collector(job)
        self._stopped = threading.Event()
        self._calls: list[grpc.Call] = []
        self._too_old: set[str] = set()
        self._upgrade = f"the server does not know the grid {job.options.grid}; upgrade it"

    def run(self) -> LayerResult:
        idle = self._replicas.acquire_idle(self._replicas.pace.most_parts(self._job))
        parts = list(zip_longest(self._split(len(idle) or 1), idle))
        with ThreadPoolExecutor(len(parts)) as pool:
            try:
                for done in as_completed([pool.submit(self._run_part, *part) for part in parts]):
                    done.result()
            finally:
                # After an error or Ctrl-C, this ends the servers' work too.
                self._stopped.set()
                for call in self._calls:
                    call.cancel()
        return self._collector.result()

    def _split(self, count: int) -> list[Range]:
        channels = len(self._job.tensors["weight"])
        units = -(-channels // PART_CHANNELS)
        borders = (min(channels, units * i // count * PART_CHANNELS) for i in range(count + 1))
        return list(pairwise(borders))

    def _run_part(self, part: Range, first: Replica | None) -> None:
        missing, last_answer, fruitless = [part], time.monotonic(), 0
        while True:
            attempt = self._try(first, missing) if first else self._try_next_replica(missing)
            first = None
            lacked, missing = missing, self._collector.missing(part)
            if not missing or self._stopped.is_set():
                return
            name = self._job.name
            message = f"{name}: {attempt.message.removeprefix(name + ': ')}"
            if attempt.accepted:
                fruitless = fruitless + 1 if missing == lacked else 0
            if attempt.code not in _WORTH_RETRYING or fruitless >= _MAX_FRUITLESS_ATTEMPTS:
                raise ServerError(attempt.code, message)

            limit = self._patience.retry_for
            if not self._replicas.answered:
                limit = min(limit, self._patience.connect_timeout)
            if attempt.accepted or attempt.code == _Code.RESOURCE_EXHAUSTED:
                self._replicas.answered = True
                last_answer = time.monotonic()
            elif not attempt.too_old and time.monotonic() - last_answer >= limit:
                others = f"; on another replica, {self._upgrade}" if self._too_old else ""
                raise ServerError(
                    attempt.code,
                    f"{message}; no server took the job in {limit:g} s. Check that one is running "
                    f"there, and that both sides have the same TLS settings{others}",
                )
            _log.warning("%s; trying again", message)

    def _try_next_replica(self, ranges: Sequence[Range]) -> _Attempt:
        try:
            while not (replica := self._replicas.acquire(self._too_old)):
                if self._stopped.wait(0.02):
                    return _Attempt()
        except ServerError as error:
            if error.code == _Code.FAILED_PRECONDITION:
                return _Attempt(code=error.code, message=self._upgrade)
            self._stopped.wait(1)
            return _Attempt(code=error.code, message=str(error))
        return self._try(replica, ranges)

    def _try(self, replica: Replica, ranges: Sequence[Range]) -> _Attempt:
        attempt = _Attempt()
        try:
            self._converse(replica, ranges, attempt)
        except grpc.RpcError as error:
            attempt.code, attempt.message = error.code(), f"{error.details()} [{replica.address}]"
        finally:
            # One that is too old for this job may do for the next.
            rest = attempt.code in _WORTH_RETRYING and not attempt.too_old
            self._replicas.release(replica, rest=rest)
        return attempt

    def _converse(self, replica: Replica, ranges: Sequence[Range], attempt: _Attempt) -> None:
        decided = threading.Event()
        header = self._job.header(ranges)

        def upload() -> Iterator[object]:
            yield header
            decided.wait()
            if attempt.accepted:
                yield from self._job.chunks()

        metadata = self._replicas.credentials.metadata()
        call = open_stream(replica.channel)(upload(), metadata=metadata)
        self._calls.append(call)
        try:
            # A stop that came before the call was listed has not cancelled it.
            for response in () if self._stopped.is_set() else call:
                if response.HasField("summary"):
                    channels = sum(end - begin for begin, end in ranges)
                    self._replicas.pace.observe(self._job, channels, response.summary)
                if response.HasField("accepted"):
                    if response.accepted.grid != self._job.grid:
                        self._too_old.add(replica.address)
                        attempt.too_old, attempt.code = True, _Code.UNAVAILABLE
                        attempt.message = f"{self._upgrade} [{replica.address}]"
                        return
                    attempt.accepted = self._replicas.answered = True
                    decided.set()
                self._collector.add(response)
        finally:
            call.cancel()
            decided.set()
