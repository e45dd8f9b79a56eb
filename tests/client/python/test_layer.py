import beacon_client.quantizer_pb2 as pb
import grpc
import pytest
import torch
from beacon_client import ServerError, quantize_layer
from beacon_client.options import GRIDS
from beacon_client.statistics import Statistics
from tiny_models import correlated


def output_error(result, weight, inputs):
    return (inputs @ (result.decode() - weight).T).square().sum(0) / (
        inputs @ weight.T
    ).square().sum(0)


@pytest.mark.parametrize("channels", [8, 40])
@pytest.mark.parametrize("method", ["beacon-plus", "beacon"])
def test_activations_gram_and_qr_give_one_answer(server, channels, method):
    weight, x = torch.randn(channels, 24), correlated(5000, 24)
    y = x + 0.05 * torch.randn_like(x)
    u, r = torch.linalg.qr(y)
    common = {"bits": 3, "method": method, "server": server}
    expected = quantize_layer(
        weight, inputs=y.view(50, 100, 24), float_inputs=x.view(50, 100, 24), **common
    )
    norms = (x @ weight.T).norm(dim=0)
    for form in ({"gram": y.T @ y, "cross": y.T @ x}, {"r": r, "l": u.T @ x}):
        result = quantize_layer(weight, output_norms=norms, **form, **common)
        assert torch.equal(result.codes, expected.codes)
        torch.testing.assert_close(result.scales, expected.scales, rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize(("bits", "group_size"), [(1.58, 0), (3, 8), (8, 0)])
def test_decoded_weight_has_the_reported_error(server, dtype, bits, group_size):
    weight, inputs = torch.randn(32, 10).to(dtype).T, correlated(200, 32)
    result = quantize_layer(weight, inputs=inputs, bits=bits, group_size=group_size, server=server)
    assert int(result.codes.max()) < result.levels == round(2**bits)
    errors = output_error(result, weight.float(), inputs)
    torch.testing.assert_close(result.errors, errors, rtol=0.05, atol=1e-6)
    assert result.errors.mean() < result.rtn_errors.mean()


@pytest.mark.parametrize("grid", pb.Grid.keys()[1:])
def test_every_grid_of_the_protocol_decodes_to_the_reported_error(server, grid):
    weight, inputs = torch.randn(8, 512), correlated(1200, 512)
    options = {"bits": 3, "group_size": 64} if grid == "GRID_AFFINE" else {}
    result = quantize_layer(weight, inputs=inputs, grid=grid[5:], server=server, **options)
    assert result.grid in GRIDS and int(result.codes.max()) == result.levels - 1
    errors = output_error(result, weight, inputs)
    torch.testing.assert_close(result.errors, errors, rtol=0.05, atol=1e-6)


def test_dead_inputs_and_damping_are_reported(server):
    inputs = correlated(50, 8) * (torch.arange(8) > 2)
    result = quantize_layer(torch.randn(4, 8), inputs=inputs, bits=4, damping=0.25, server=server)
    assert (result.dead_inputs, result.damping) == (3, 0.25)


@pytest.mark.parametrize("channels", [3, 9])
def test_centred_sums_keep_their_digits_under_a_large_mean(channels):
    weight, x = torch.randn(channels, 6), torch.randn(90, 6) + 300
    y, counts = x + 0.1 * torch.randn_like(x), torch.randint(1, 30, (90,)).float()
    statistics = Statistics(weight, "beacon-plus", centred=True)
    for pieces in zip(y.split(40), x.split(40), counts.split(40), strict=True):
        statistics.add(*pieces)
    w, repeats = weight.double(), counts.long()
    y, x = (rows.double().repeat_interleave(repeats, 0) for rows in (y, x))
    yc, xc = y - y.mean(0), x - x.mean(0)
    expected = {"gram": yc.T @ yc, "output_norms": (xc @ w.T).norm(dim=0)}
    expected |= {"weighted_cross": w @ xc.T @ yc} if channels <= 6 else {"cross": yc.T @ xc}
    actual = statistics.finish()
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=0.02, check_dtype=False)
    change = w @ x.mean(0) - w.round() @ y.mean(0)
    torch.testing.assert_close(
        statistics.bias_change(weight.round()), change.float(), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bits": 9}, "bits must be"),
        ({"bits": None}, "needs bits"),
        ({"grid": "Q4_K_M"}, "grid must be one of"),
        ({"grid": "Q3_K"}, "3 bits in groups of 16"),
        ({"grid": "Q4_K"}, "multiple of 256 inputs, not 8"),
        ({"grid": "affine", "method": "beacon"}, "only the uniform grid"),
        ({"method": "awq"}, "method must be"),
        ({"group_size": 3}, "does not divide its 8 inputs"),
        ({"damping": float("nan")}, "damping must be"),
        ({"inputs": None}, "exactly one of"),
        ({"gram": torch.eye(8)}, "exactly one of"),
        ({"inputs": torch.ones(8, 4)}, r"must be \[..., 8\]"),
        ({"inputs": torch.ones(0, 8)}, "inputs is empty"),
        ({"float_inputs": torch.ones(2, 8)}, "needs inputs of the same shape"),
        ({"inputs": torch.ones(5, 8, dtype=torch.int64)}, "floating-point"),
    ],
)
def test_bad_arguments_are_named(server, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        good = {"bits": 4, "inputs": torch.randn(5, 8), "server": server}
        quantize_layer(torch.randn(4, 8), **good | arguments)


def test_the_servers_refusal_comes_through(server):
    with pytest.raises(ServerError, match="^fc1: .*NaN") as caught:
        quantize_layer(
            torch.full((4, 8), torch.nan), gram=torch.eye(8), bits=4, name="fc1", server=server
        )
    assert caught.value.code == grpc.StatusCode.INVALID_ARGUMENT
