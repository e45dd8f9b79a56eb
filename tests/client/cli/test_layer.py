import pytest
import torch
from programs import beacon
from safetensors import safe_open
from safetensors.torch import load_file, save_file


@pytest.fixture
def layer():
    torch.manual_seed(0)
    exact = torch.randn(400, 100) @ torch.randn(100, 100)
    return torch.randn(48, 100), exact + torch.randn(400, 100), exact


def solve(folder, tensors, *flags, **options):
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, folder / "job")
    run = beacon("layer", folder / "job", "-o", folder / "result", "--overwrite", *flags, **options)
    return run.stderr if run.returncode else load_file(folder / "result")


def test_every_form_of_calibration_gives_the_same_answer(layer, tmp_path):
    weight, inputs, exact = layer
    u, r = torch.linalg.qr(inputs)
    forms = [
        dict(inputs=inputs, float_inputs=exact),
        dict(gram=inputs.T @ inputs, cross=inputs.T @ exact),
        dict(r=r, l=u.T @ exact),
        dict(inputs=inputs),
    ]
    flags = ["--bits", 2, "--method", "beacon"]
    first, *same, uncorrected = (solve(tmp_path, dict(weight=weight, **f), *flags) for f in forms)
    for result in same:
        assert (result["codes"] == first["codes"]).all(1).float().mean() > 0.9
    assert not uncorrected["codes"].equal(first["codes"])


def test_a_result_decodes_to_the_error_that_it_reports(layer, tmp_path):
    weight, inputs, _ = layer
    flags = ["--bits", 3, "--group-size", 20, "--compare-to-rtn"]
    result = solve(tmp_path, dict(weight=weight, inputs=inputs), *flags)
    assert (result["codes"].dtype, result["zero_points"].dtype) == (torch.uint8, torch.int32)
    steps = result["codes"].view(48, 5, 20) - result["zero_points"][..., None]
    decoded = (steps * result["scales"][..., None]).view(48, 100)
    errors = (inputs @ (decoded - weight).T).square().sum(0) / (inputs @ weight.T).square().sum(0)
    torch.testing.assert_close(result["errors"], errors, rtol=1e-3, atol=0)
    assert (errors < result["rtn_errors"]).all()


def test_a_separate_server_gives_the_same_bytes(layer, server, tmp_path):
    job = dict(weight=layer[0].bfloat16(), inputs=layer[1], float_inputs=layer[2])
    solve(tmp_path, job, "--bits", 1.58)
    embedded = (tmp_path / "result").read_bytes()
    solve(tmp_path, job, "--bits", 1.58, "--server", server)
    assert (tmp_path / "result").read_bytes() == embedded


def test_a_failure_writes_nothing_and_overwrites_nothing(layer, tmp_path):
    weight, inputs, _ = layer
    weight[3, 4] = torch.inf
    message = solve(tmp_path, dict(weight=weight, inputs=inputs), "--bits", 3, status=1)
    assert "job" in message and "weight" in message
    assert [path.name for path in tmp_path.iterdir()] == ["job"]

    job, other = tmp_path / "job", tmp_path / "other"
    other.write_text("mine")
    assert "--overwrite" in beacon("layer", job, "-o", other, "--bits", 3, status=1).stderr
    assert (
        "job file" in beacon("layer", job, "-o", job, "--bits", 3, "--overwrite", status=1).stderr
    )
    assert other.read_text() == "mine"


@pytest.mark.parametrize(
    "flags, further",
    [
        (["--grid", "affine", "--bits", 3, "--group-size", 64], {"offsets"}),
        (["--grid", "q4_k"], {"offsets", "block_scales", "block_offsets"}),
        (["--grid", "Q3_K", "--bits", 3], {"block_scales"}),
    ],
)
def test_a_result_in_another_grid_has_a_version_of_its_own(tmp_path, flags, further):
    torch.manual_seed(0)
    weight, inputs = torch.randn(8, 256), torch.randn(600, 256)
    result = solve(tmp_path, dict(weight=weight, inputs=inputs), *flags)
    assert result.keys() == {"codes", "scales", "zero_points", "errors"} | further
    metadata = safe_open(tmp_path / "result", "pt").metadata()
    assert (metadata["beacon_format_version"], metadata["grid"].lower()) == ("2", flags[1].lower())

    groups = result["scales"].shape[1]
    steps = result["codes"].view(8, groups, -1) - result["zero_points"][..., None]
    offsets = result.get("offsets", torch.zeros(1, 1))
    decoded = (steps * result["scales"][..., None] + offsets[..., None]).view(8, 256)
    errors = (inputs @ (decoded - weight).T).square().sum(0) / (inputs @ weight.T).square().sum(0)
    torch.testing.assert_close(result["errors"], errors, rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    "flags, cause",
    [
        ([], "--bits"),
        (["--grid", "affine"], "--bits"),
        (["--grid", "Q4_K", "--bits", 3], "4 bits in groups of 32"),
        (["--grid", "Q4_K", "--group-size", 64], "4 bits in groups of 32"),
        (["--grid", "Q4_K_M"], "Q4_K,"),
    ],
)
def test_a_grid_that_does_not_fit_the_other_flags_is_refused(flags, cause):
    assert cause in beacon("layer", "job", "-o", "result", *flags, status=2).stderr
