"""How far to split a job between replicas. client/remote/pace.h has the same rule, and why."""

import beacon_client.quantizer_pb2 as pb
from beacon_client.wire import Job

PART_CHANNELS = 256

_LEAST_WORK = 1 << 30


def _sizes(job: Job, channels: int) -> tuple[int, int, int]:
    """What the times of uploading, factorising and solving grow with."""
    inputs = job.tensors["weight"].shape[1]
    work = channels * inputs * (1 if job.options.method == "rtn" else inputs)
    return sum(tensor.nbytes for tensor in job.tensors.values()), inputs**3, work


class Pace:
    """A part must spend at least as long solving as on its own upload and factorisation."""

    def __init__(self) -> None:
        # Until a job has been observed: a few CPU cores, behind a 10-gigabit link.
        self._rates = [1e-9, 1e-11, 4.5e-11]

    def most_parts(self, job: Job) -> int:
        channels = len(job.tensors["weight"])
        sizes = _sizes(job, channels)
        upload, prepare, solve = (r * size for r, size in zip(self._rates, sizes, strict=True))
        units = -(-channels // PART_CHANNELS)
        return int(max(1, min(units, sizes[2] / _LEAST_WORK, solve / (upload + prepare))))

    def observe(self, job: Job, channels: int, summary: pb.Summary) -> None:
        sizes = _sizes(job, channels)
        times = summary.upload_seconds, summary.prepare_seconds, summary.solve_seconds
        if sizes[2] >= _LEAST_WORK and all(0 < time < float("inf") for time in times):
            self._rates = [time / size for time, size in zip(times, sizes, strict=True)]
