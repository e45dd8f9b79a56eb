"""What a release left behind, and stand-ins for its client and server."""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

RELEASE = Path(__file__).parent / "release-0.1"
SERVICE = "beacon.v1.Quantizer"
DIRECT = [("grpc.enable_http_proxy", 0)]

# The runs whose outputs and unfinished journals are kept, by format.
RUNS = {
    "compressed-tensors": ["--bits", "3", "--group-size", "16", "--layer-bits", "down_proj=4"],
    "gguf": ["--bits", "3", "--format", "gguf"],
}
LAYER_FLAGS = ["--bits", "3", "--group-size", "16", "--compare-to-rtn"]


def run_arguments(release, name, output):
    data = ["--calibration", release / "text.txt", "--samples", "6", "--sequence-length", "48"]
    return ["quantize", release / "model", "-o", output, *data, *RUNS[name]]


def load_messages(release):
    """The release's messages by name, in a pool of their own, so that today's can be loaded too."""
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"-I{release / 'proto'}", f"--descriptor_set_out={folder}/set"]
        protoc = [sys.executable, "-m", "grpc_tools.protoc", *flags, "beacon/v1/quantizer.proto"]
        subprocess.run(protoc, check=True)
        (file,) = descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "set").read_bytes()).file
    return message_factory.GetMessages([file], descriptor_pool.DescriptorPool())


class Protocol:
    """Calls as a program that was built from the release's proto makes and answers them."""

    def __init__(self, release):
        self._messages = load_messages(release)

    def __getattr__(self, name):
        return self._messages[f"beacon.v1.{name}"]

    def _reader(self, name):
        def read(data):
            message = getattr(self, name).FromString(data)
            message.DiscardUnknownFields()
            return message

        return read

    def stub(self, channel, method):
        kind = channel.stream_stream if method == "QuantizeLayer" else channel.unary_unary
        return kind(f"/{SERVICE}/{method}", _write, self._reader(method + "Response"))

    @contextlib.contextmanager
    def server(self, upstream, most_jobs=None):
        """A server that knows only the release's fields, and has `upstream` do its solving.

        Yields its address and the list of the job headers that it has been sent.
        """
        headers = []

        def quantize_layer(requests, context):
            first = next(requests)
            headers.append(first.header)
            if most_jobs is not None and len(headers) > most_jobs:
                context.abort(grpc.StatusCode.FAILED_PRECONDITION, "no more jobs")
            call = self.stub(channel, "QuantizeLayer")(m for ms in ([first], requests) for m in ms)
            context.add_callback(call.cancel)
            try:
                yield from call
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())

        def forward(method):
            return grpc.unary_unary_rpc_method_handler(
                lambda request, _: self.stub(channel, method)(request),
                self._reader(method + "Request"),
                _write,
            )

        methods = {method: forward(method) for method in ("GetServerInfo", "ListJobs")}
        methods["QuantizeLayer"] = grpc.stream_stream_rpc_method_handler(
            quantize_layer, self._reader("QuantizeLayerRequest"), _write
        )
        handler = grpc.method_handlers_generic_handler(SERVICE, methods)
        with grpc.insecure_channel(upstream, DIRECT) as channel:
            server = grpc.server(ThreadPoolExecutor(4), [handler])
            port = server.add_insecure_port("127.0.0.1:0")
            server.start()
            try:
                yield f"127.0.0.1:{port}", headers
            finally:
                server.stop(None).wait()


def _write(message):
    return message.SerializeToString()


@contextlib.contextmanager
def real_server(programs):
    """Yields the log's line with its `address` and `metrics`."""
    listen = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    command = [programs / "beacon-server", *listen, "--log-format=json", "--threads=1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            yield next(e for e in map(json.loads, process.stderr) if e["event"] == "listening")
        finally:
            process.terminate()
            process.communicate()


def names_in_use(programs, metrics_address):
    """The flags of each command, and the server's metrics with their labels."""
    names = {}
    commands = ("quantize", "eval", "dequantize", "layer", "status")
    for words in (["beacon-server"], *(["beacon", command] for command in commands)):
        usage = subprocess.check_output([programs / words[0], *words[1:], "--help"], text=True)
        listed = " ".join(re.findall(r"^  (-\S+)", usage, re.MULTILINE))
        names[" ".join(words)] = sorted(set(re.findall(r"--?[a-z][a-z-]*", listed)))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = opener.open(f"http://{metrics_address}/metrics").read().decode()
    series = re.findall(r"^(\w+)(\{.*\})? ", text, re.MULTILINE)
    names["metrics"] = sorted({name + re.sub(r'="[^"]*"', "", labels) for name, labels in series})
    return names
