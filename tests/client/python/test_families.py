"""Each kind of layer and model goes through, and beats rounding."""

import copy

import pytest
import timm
import torch
import transformers
from beacon_client import quantize
from beacon_client.calls import Call
from beacon_client.layers import layers_of
from tiny_models import VOCABULARY, decoder, distance, gpt2, tokens
from torch import nn


def against_rounding(server, model, batches, **options):
    reference, rounded = copy.deepcopy(model), copy.deepcopy(model)
    common = {"bits": 3, "server": server, "progress": False} | options
    quantize(rounded, batches, method="rtn", **common)
    result = quantize(model, batches, **common)
    errors = [distance(m, reference, batches[0]) for m in (model, rounded)]
    assert 0 < errors[0] < 0.8 * errors[1]
    return result


def test_llama(server):
    model = decoder()
    result = against_rounding(server, model, tokens())
    names = [layer.name.rpartition(".")[2][:-5] for layer in result.report.layers]
    assert names == ["q", "k", "v", "o", "gate", "up", "down"] * 2
    assert result.report.replayed_blocks == 2
    assert result.report.skipped.keys() == {"lm_head", "model.embed_tokens.weight"}
    for name, weight in result.weights.items():
        assert torch.equal(model.get_submodule(name).weight, weight.decode())
    inside = sum(p.numel() for p in model.model.layers.parameters() if p.dim() == 2)
    assert result.report.quantized_share == inside / model.num_parameters()


def test_gpt2_has_its_scales_on_the_output_axis(server):
    model = gpt2()
    result = against_rounding(server, model, tokens())
    weight = result.weights["transformer.h.0.attn.c_attn"]
    assert weight.scales.shape == (96, 1)
    assert torch.equal(model.transformer.h[0].attn.c_attn.weight.T, weight.decode())
    assert "tied" in result.report.skipped["lm_head"]


def test_resnet(server):
    model = timm.models.ResNet(
        timm.models.BasicBlock, (2, 2, 1, 1), num_classes=10, channels=(8, 8, 16, 16)
    )
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.ones_(module.weight)
    result = against_rounding(server, model.eval(), [torch.rand(8, 3, 48, 48)])
    assert result.report.skipped.keys() == {"conv1", "fc"}
    assert result.report.replayed_blocks == 4


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 3, "groups": 2, "padding": 1},
        {"kernel_size": (3, 2), "dilation": 2, "stride": (2, 1), "padding": (1, 2)},
        {"kernel_size": 4, "padding": "same", "padding_mode": "reflect"},
        {"kernel_size": 3, "groups": 6, "padding": 2, "padding_mode": "circular"},
    ],
)
def test_convolutions_are_the_products_that_we_take_them_for(server, options):
    conv, images = nn.Conv2d(6, 12, **options), torch.rand(3, 6, 11, 9)
    outputs = [
        torch.cat([rows for rows, _ in layer.pieces(Call((images,), {}), None)]) @ layer.matrix().T
        for layer in layers_of("conv", conv)
    ]
    expected = conv(images).permute(0, 2, 3, 1).flatten(0, 2)
    torch.testing.assert_close(torch.cat(outputs, 1) + conv.bias, expected)
    model = nn.Sequential(conv)
    result = against_rounding(server, model, [images], include=["0"])
    assert torch.equal(conv.weight.flatten(1), result.weights["0"].decode())


def test_stacked_experts_that_are_transposed_and_have_biases(server):
    model = decoder("GptOss", num_local_experts=2, num_experts_per_tok=2, head_dim=8)
    result = against_rounding(server, model, tokens(), exclude="self_attn")
    decoded = result.weights["model.layers.0.mlp.experts.1.gate_up_proj"].decode()
    assert torch.equal(model.model.layers[0].mlp.experts.gate_up_proj[1].T, decoded)


def test_stacked_experts(server):
    model = decoder("Mixtral", num_local_experts=4, num_experts_per_tok=2)
    result = against_rounding(server, model, tokens(), bits=4)
    experts = "model.layers.1.mlp.experts"
    rows = {layer.name: layer.rows for layer in result.report.layers}
    assert sum(rows[f"{experts}.{index}.down_proj"] for index in range(4)) == 2 * 256
    decoded = result.weights[f"{experts}.3.down_proj"].decode()
    assert torch.equal(model.get_submodule(experts).down_proj[3], decoded)
    assert "model.layers.1.mlp.gate.weight" in result.report.skipped


def test_stacked_experts_that_get_no_token_are_rounded_and_listed(server):
    model = decoder("Mixtral", num_local_experts=4, num_experts_per_tok=1, num_hidden_layers=1)
    batch = {"input_ids": tokens(1, 1)[0], "attention_mask": (torch.arange(32) < 1)[None]}
    report = quantize(model, [batch], bits=4, server=server, progress=False).report
    assert len(report.rounded) == 3 * 2
    assert f"Only rounded: {report.rounded[0]}" in str(report)


class Mixture(nn.Module):
    """Its experts are modules. The last gets no token."""

    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(8, 2)
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(8, 12), nn.GELU(), nn.Linear(12, 8)) for _ in range(3)
        )

    def forward(self, x, attention_mask=None):
        choice, y = self.gate(x).argmax(-1), torch.zeros_like(x)
        for index in choice.unique():
            y[choice == index] = self.experts[index](x[choice == index])
        return y


def test_experts_that_are_modules(server):
    batch = torch.randn(4, 50, 8), (torch.arange(50) < 30).expand(4, 50)
    report = quantize(Mixture(), [batch], bits=4, server=server, progress=False).report
    assert sum(layer.rows for layer in report.layers) == 2 * 4 * 30
    assert sorted(report.rounded) == ["experts.2.0", "experts.2.2"]
    assert "router" in report.skipped["gate"]


def test_an_encoder_and_a_decoder_each_have_their_own_padding(server):
    config = transformers.T5Config(
        vocab_size=VOCABULARY, d_model=16, d_kv=4, d_ff=32, num_layers=3, num_heads=4
    )
    batch = {"input_ids": tokens(1, 2)[0], "decoder_input_ids": tokens(1, 2)[0]}
    batch["attention_mask"] = (torch.arange(32) < 20).expand(2, 32)
    batch["decoder_attention_mask"] = (torch.arange(32) < 10).expand(2, 32)
    model = transformers.T5ForConditionalGeneration(config)
    report = quantize(model, [batch], bits=4, server=server, progress=False).report
    assert len(report.layers) == 3 * (6 + 10)
    for layer in report.layers:
        reads_encoder = layer.name.startswith("encoder") or layer.name.endswith(
            ("EncDecAttention.k", "EncDecAttention.v")
        )
        assert layer.rows == (40 if reads_encoder else 20), layer.name


def test_layers_that_never_run_or_do_something_else_are_listed(server):
    class Doubling(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    model = nn.Sequential(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), Doubling(8, 8))
    before = copy.deepcopy(model.state_dict())
    report = quantize(model, [torch.randn(4, 9, 8)], bits=4, server=server, progress=False).report
    assert report.skipped == {
        "0.self_attn.out_proj": "its forward never ran on these batches",
        "0.self_attn.in_proj_weight": "a parameter of MultiheadAttention",
        "1": "Doubling is not a plain product",
    }
    changed = {name for name, t in model.state_dict().items() if not torch.equal(t, before[name])}
    assert changed == {f"0.linear{i}.{kind}" for i in (1, 2) for kind in ("weight", "bias")}
