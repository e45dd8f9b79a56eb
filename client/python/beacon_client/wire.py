"""A layer job as the protocol's messages, and its answer gathered from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import grpc
import numpy as np
import torch

import beacon_client.quantizer_pb2 as pb
from beacon_client.errors import ServerError
from beacon_client.options import GRIDS, WIRE_DTYPES, SolverOptions
from beacon_client.results import LayerResult

Range = tuple[int, int]

_CHUNK_BYTES = 1 << 20


def _data_type(dtype: torch.dtype) -> str:
    return "DATA_TYPE_" + str(dtype).removeprefix("torch.").upper()


def _role(name: str) -> str:
    return "TENSOR_ROLE_" + name.upper()


def open_stream(channel: grpc.Channel) -> grpc.StreamStreamMultiCallable:
    return channel.stream_stream(
        f"/{pb.DESCRIPTOR.services_by_name['Quantizer'].full_name}/QuantizeLayer",
        request_serializer=pb.QuantizeLayerRequest.SerializeToString,
        response_deserializer=pb.QuantizeLayerResponse.FromString,
    )


@dataclass
class Job:
    name: str
    options: SolverOptions
    tensors: dict[str, torch.Tensor]  # By the lower-case name of their TensorRole.

    def __post_init__(self) -> None:
        self.tensors = {
            role: tensor.detach()
            .to("cpu", tensor.dtype if tensor.dtype in WIRE_DTYPES else torch.float32)
            .contiguous()
            for role, tensor in self.tensors.items()
        }

    @property
    def grid(self) -> int:
        name = self.options.grid.upper().replace("UNIFORM", "UNSPECIFIED")
        return int(pb.Grid.Value("GRID_" + name))

    def header(self, ranges: Sequence[Range]) -> pb.QuantizeLayerRequest:
        options = pb.SolverOptions(
            method="METHOD_" + self.options.method.upper().replace("-", "_"),
            levels=self.options.levels,
            loops=self.options.loops,
            group_size=self.options.group_size,
            damping=self.options.damping,
            error_correction=self.options.error_correction,
            zero_point_in_range=self.options.zero_point_in_range,
            centred_zero_point=self.options.centred_zero_point,
            # llama.cpp's grids fix it.
            scale_type=None
            if GRIDS[self.options.grid].bits
            else _data_type(self.options.scale_dtype),
            grid=self.grid,
            compare_to_rtn=True,
        )
        specs = [
            pb.TensorSpec(role=_role(role), type=_data_type(tensor.dtype), shape=tensor.shape)
            for role, tensor in self.tensors.items()
        ]
        wanted = [pb.ChannelRange(begin=begin, end=end) for begin, end in ranges]
        header = pb.JobHeader(name=self.name, options=options, tensors=specs, ranges=wanted)
        return pb.QuantizeLayerRequest(header=header)

    def chunks(self) -> Iterator[pb.QuantizeLayerRequest]:
        for role, tensor in self.tensors.items():
            data = tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy()
            for offset in range(0, len(data), _CHUNK_BYTES):
                piece = data[offset : offset + _CHUNK_BYTES].tobytes()
                chunk = pb.TensorChunk(role=_role(role), offset=offset, data=piece)
                yield pb.QuantizeLayerRequest(chunk=chunk)


class Collector:
    """Gathers a job's channels from any number of streams, which must ask for different ones."""

    def __init__(self, job: Job) -> None:
        self._options = job.options
        channels, inputs = job.tensors["weight"].shape
        groups = job.options.groups(job.name, inputs)
        self._arrays = {
            "codes": np.empty((channels, inputs), "u1"),
            "scales": np.empty((channels, groups), "<f4"),
            "zero_points": np.empty((channels, groups), "<i4"),
            "errors": np.empty(channels, "<f4"),
            "rtn_errors": np.empty(channels, "<f4"),
        }
        traits = GRIDS[job.options.grid]
        if traits.has_offsets:
            self._arrays["offsets"] = np.empty((channels, groups), "<f4")
        if traits.block_size:
            for name in ("block_scales", "block_offsets")[: 1 + traits.has_offsets]:
                self._arrays[name] = np.empty((channels, inputs // traits.block_size), "<f4")
        self._lacking = np.ones(channels, bool)
        self._notes = pb.LayerNotes()

    def add(self, response: pb.QuantizeLayerResponse) -> None:
        if response.HasField("notes"):
            self._notes = response.notes
        if not response.HasField("channels"):
            return
        begin, end = response.channels.range.begin, response.channels.range.end
        for name, array in self._arrays.items():
            data, place = getattr(response.channels, name), array[begin:end]
            if not 0 <= begin < end <= len(array) or len(data) != place.nbytes:
                message = f"the server's {name} do not fit channels {begin} to {end}"
                raise ServerError(grpc.StatusCode.DATA_LOSS, message)
            place[...] = np.frombuffer(data, array.dtype).reshape(place.shape)
        self._lacking[begin:end] = False

    def missing(self, part: Range) -> list[Range]:
        changes = np.diff(self._lacking[slice(*part)], prepend=False, append=False)
        borders = (np.flatnonzero(changes) + part[0]).tolist()
        return list(zip(borders[::2], borders[1::2], strict=True))

    def result(self) -> LayerResult:
        tensors = {name: torch.from_numpy(array) for name, array in self._arrays.items()}
        if not GRIDS[self._options.grid].bits:
            for name in tensors.keys() & {"scales", "offsets"}:
                tensors[name] = tensors[name].to(self._options.scale_dtype)
        return LayerResult(
            **tensors,
            levels=self._options.levels,
            grid=self._options.grid,
            warnings=tuple(self._notes.warnings),
            dead_inputs=self._notes.dead_inputs,
            damping=self._notes.damping,
        )
