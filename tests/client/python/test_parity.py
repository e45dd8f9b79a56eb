"""One table of cases through both clients, which must write the same codes."""

import json
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import beacon_client.quantizer_pb2 as pb
import gguf
import grpc
import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from beacon_client import quantize, quantize_layer, save
from beacon_client.__main__ import main
from beacon_client.wire import open_stream
from PIL import Image
from tiny_models import correlated, save_decoder

# A family, its config, and the flags.
CASES = {
    "per channel": ("Llama", {}, "--bits 3"),
    "biases": ("Llama", {"attention_bias": True, "mlp_bias": True}, "--bits 3"),
    "groups": ("Qwen3", {"head_dim": 8}, "--bits 2 --group-size 16"),
    "mixed bits": ("Qwen2", {}, "--bits 1.58 --layer-bits down_proj=4 --exclude o_proj"),
    "a tied head": ("Llama", {"tie_word_embeddings": True}, "--bits 4 --layer-bits lm_head=8"),
    "symmetric": ("Llama", {}, "--bits 4 --symmetric --include-head"),
    "no residual correction": ("Llama", {}, "--bits 3 --no-residual-correction"),
    "the paper's method": ("Llama", {}, "--bits 3 --method beacon --error-correction 1"),
    "experts": ("Mixtral", {"num_local_experts": 4}, "--bits 3"),
    "experts that borrow tokens": (
        "Qwen3Moe",
        {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 64, "head_dim": 8},
        "--bits 4 --group-size 16",
    ),
    "gptq": ("Llama", {}, "--bits 4 --method gptq --group-size 16"),
}


def sums_of(chunks):
    data = defaultdict(bytes)
    for message in chunks:
        data[pb.TensorRole.Name(message.chunk.role)] += message.chunk.data
    return {role: np.frombuffer(values, "<f4") for role, values in data.items()}


@pytest.fixture
def address(address):
    """The real server, behind a relay that takes float32's rounding out of the comparison.

    The clients add in different orders, so now and then a near tie would fall differently, and all
    later layers with it. When a weight comes a second time, the relay demands that its statistics
    agree with the first to four digits. It then solves the first ones, with the second options.
    """
    first_uploads = {}

    def handle(requests, context):
        header = next(requests)
        yield pb.QuantizeLayerResponse(accepted=pb.Accepted(grid=header.header.options.grid))
        chunks = list(requests)
        sums = sums_of(chunks)
        first = first_uploads.setdefault(sums["TENSOR_ROLE_WEIGHT"].tobytes(), chunks)
        expected = sums_of(first)
        if sums.keys() != expected.keys():
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"{[*sums]} for {[*expected]}")
        for role, values in expected.items():
            gap = np.linalg.norm(sums[role] - values) / np.linalg.norm(values)
            if not gap < 1e-4:
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"{role} differs by {gap}")
        for response in open_stream(channel)(iter([header, *first])):
            if not response.HasField("accepted"):
                yield response

    method = grpc.stream_stream_rpc_method_handler(
        handle, pb.QuantizeLayerRequest.FromString, pb.QuantizeLayerResponse.SerializeToString
    )
    handler = grpc.method_handlers_generic_handler("beacon.v1.Quantizer", {"QuantizeLayer": method})
    with grpc.insecure_channel(address) as channel:
        relay = grpc.server(ThreadPoolExecutor(16), [handler])
        port = relay.add_insecure_port("127.0.0.1:0")
        relay.start()
        yield f"127.0.0.1:{port}"
        relay.stop(None).wait()


def run_both(folder, address, flags, python_flags=None):
    common = [f"{folder}/float", "--calibration", f"{folder}/data.txt", "--server", address]
    common += ["--samples", "16", "--sequence-length", "32"]
    command = ["beacon", "quantize", *common, "-o", folder / "cpp", *flags.split()]
    subprocess.run(command, check=True)
    assert main([*common, "-o", f"{folder}/python", *(python_flags or flags).split()]) == 0
    return folder / "python", folder / "cpp"


def assert_same_folders(*folders):
    ours, theirs = (safetensors.torch.load_file(f / "model.safetensors") for f in folders)
    # Codes and zero points are integers, for which these tolerances would be far too wide.
    for name, tensor in theirs.items():
        assert tensor.is_floating_point() or torch.equal(ours[name], tensor), name
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-5)
    ours, theirs = (json.loads((f / "config.json").read_text()) for f in folders)
    groups = [config["quantization_config"]["config_groups"] for config in (ours, theirs)]
    assert groups[0] == groups[1]
    assert ours.get("tie_word_embeddings") == theirs.get("tie_word_embeddings")

    ours, theirs = (json.loads((f / "report.json").read_text())["layers"] for f in folders)
    keys = ("channels", "inputs", "bits", "type", "bits_per_weight", "dead_inputs", "damping")
    by_name = {layer["name"]: layer for layer in theirs}
    for layer in ours:
        expected = by_name.pop(layer["name"])
        assert [layer[key] for key in keys] == [expected[key] for key in keys]
        assert layer["error"] == pytest.approx(expected["error"], rel=0.02)
    assert not by_name


@pytest.mark.parametrize("case", CASES)
def test_a_language_model(address, tmp_path, case):
    family, config, flags = CASES[case]
    save_decoder(tmp_path, family, **config)
    assert_same_folders(*run_both(tmp_path, address, flags))


def test_tuning(address, tmp_path):
    """With one sample to train on, since the clients shuffle differently."""
    save_decoder(tmp_path, "Llama", attention_bias=True)
    # All windows are alike, and damping leaves much error, so tuning is sure to help.
    (tmp_path / "data.txt").write_text((tmp_path / "data.txt").read_text()[:32] * 30)
    flags = "--bits 2 --group-size 16 --damping 100 --tune-epochs 2 --tune-samples 2"
    folders = run_both(tmp_path, address, flags + " --no-tune-codes", flags)
    ours, theirs = (json.loads((f / "report.json").read_text())["tuning"] for f in folders)
    assert ours["kept"] and theirs["kept"]
    assert_same_folders(*folders)


def test_gguf(address, tmp_path):
    save_decoder(tmp_path, "Llama")
    folders = run_both(tmp_path, address, "--format gguf --bits 4 --group-size 32", "--grid Q4_0")
    files = [gguf.GGUFReader(folder / "model.gguf") for folder in folders]
    ours, theirs = ({t.name: (t.tensor_type, t.data.tobytes()) for t in f.tensors} for f in files)
    assert ours.keys() == theirs.keys()
    assert [name for name in ours if ours[name] != theirs[name]] == []
    assert files[0].fields.keys() == files[1].fields.keys()


def test_an_image_classifier(address, tmp_path):
    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 32, "depth": 2, "num_heads": 2}
    model = timm.create_model("deit_tiny_patch16_224", num_classes=10, **sizes).eval()
    source = tmp_path / "float"
    timm.models._hub.save_for_hf(model, source, model_args=sizes, safe_serialization=True)
    config = json.loads((source / "config.json").read_text())["pretrained_cfg"]
    transform = timm.data.create_transform(**timm.data.resolve_data_config(pretrained_cfg=config))
    (tmp_path / "data").mkdir()
    images = [Image.fromarray(np.uint8(torch.rand(40, 40, 3).numpy() * 255)) for _ in range(16)]
    for index, image in enumerate(images):
        image.save(tmp_path / f"data/{index:02}.png")

    flags = ["--bits", "3", "--samples", "16", "--server", address, "--calibration", "data"]
    subprocess.run(["beacon", "quantize", "float", "-o", "cpp", *flags], cwd=tmp_path, check=True)
    batches = torch.stack([transform(image) for image in images]).split(8)
    result = quantize(model, batches, bits=3, server=address, progress=False)
    save(model, result, tmp_path / "python", source=source)
    assert_same_folders(tmp_path / "python", tmp_path / "cpp")


@pytest.mark.parametrize("options", [{"bits": 3}, {"grid": "Q4_1"}])
def test_one_layer_from_raw_inputs(address, tmp_path, options):
    exact = correlated(500, 32)
    inputs = exact + 0.1 * torch.randn(500, 32)
    # `beacon layer` scales its sums by a power of two, unless the largest input is from 1 to 2.
    scale = 1.5 / inputs.abs().max()
    job = {"weight": torch.randn(40, 32), "inputs": inputs * scale, "float_inputs": exact * scale}
    safetensors.torch.save_file(job, tmp_path / "job")
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = ["beacon", "layer", "job", "-o", "result", "--compare-to-rtn", "--server", address]
    subprocess.run([*command, *flags], cwd=tmp_path, check=True)
    ours = quantize_layer(**job, **options, server=address).tensors()
    theirs = safetensors.torch.load_file(tmp_path / "result")
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def test_both_refuse_layers_that_vllm_could_not_fuse(address, tmp_path, capsys):
    save_decoder(tmp_path, "Llama")
    flags = [f"{tmp_path}/float", "-o", f"{tmp_path}/out", "--bits=3", "--layer-bits=k_proj=4"]
    flags += ["--calibration", f"{tmp_path}/data.txt"]
    done = subprocess.run(["beacon", "quantize", *flags], capture_output=True, text=True)
    assert done.returncode == main([*flags, "--server", address]) == 1
    for message in (done.stderr, capsys.readouterr().err):
        assert "k_proj" in message and "give them one setting" in message
