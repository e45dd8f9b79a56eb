"""One job's way to its answer: spread over idle replicas, and retried for what is missing."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from itertools import pairwise

import grpc

from beacon_client.errors import ServerError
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
# Each part is uploaded and prepared anew, which pays only for this many channels times inputs².
_LEAST_PART_WORK = 1 << 30
_PART_CHANNELS = 256
# A job may itself be what brings servers down, and must not go on doing so for ever.
_MAX_FRUITLESS_ATTEMPTS = 6


@dataclass(frozen=True)
class Patience:
    retry_for: float
    connect_timeout: float


@dataclass
class _Attempt:
    accepted: bool = False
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

    def run(self) -> LayerResult:
        parts = self._split()
        with ThreadPoolExecutor(len(parts)) as pool:
            try:
                for done in as_completed([pool.submit(self._run_part, part) for part in parts]):
                    done.result()
            finally:
                # After an error or Ctrl-C, this ends the servers' work too.
                self._stopped.set()
                for call in self._calls:
                    call.cancel()
        return self._collector.result()

    def _split(self) -> list[Range]:
        channels, inputs = self._job.tensors["weight"].shape
        units = -(-channels // _PART_CHANNELS)
        work = channels * inputs * (1 if self._job.options.method == "rtn" else inputs)
        count = max(1, min(units, work // _LEAST_PART_WORK, self._replicas.count_idle()))
        borders = (min(channels, units * i // count * _PART_CHANNELS) for i in range(count + 1))
        return list(pairwise(borders))

    def _run_part(self, part: Range) -> None:
        missing, last_answer, fruitless = [part], time.monotonic(), 0
        while True:
            attempt = self._try_next_replica(missing)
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
            elif time.monotonic() - last_answer >= limit:
                raise ServerError(
                    attempt.code,
                    f"{message}; no server took the job in {limit:g} s. Check that one is running "
                    "there, and that both sides have the same TLS settings",
                )
            _log.warning("%s; trying again", message)

    def _try_next_replica(self, ranges: Sequence[Range]) -> _Attempt:
        try:
            while not (replica := self._replicas.acquire()):
                if self._stopped.wait(0.02):
                    return _Attempt()
        except ServerError as error:
            self._stopped.wait(1)
            return _Attempt(code=error.code, message=str(error))
        attempt = _Attempt()
        try:
            self._converse(replica, ranges, attempt)
        except grpc.RpcError as error:
            attempt.code, attempt.message = error.code(), f"{error.details()} [{replica.address}]"
        finally:
            self._replicas.release(replica, rest=attempt.code in _WORTH_RETRYING)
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
                if response.HasField("accepted"):
                    attempt.accepted = self._replicas.answered = True
                    decided.set()
                self._collector.add(response)
        finally:
            call.cancel()
            decided.set()
