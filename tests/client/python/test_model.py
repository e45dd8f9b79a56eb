"""What `quantize` promises, whatever the model."""

import copy
import itertools

import pytest
import torch
from beacon_client import plan, quantize, trained
from beacon_client.residual import watching_sums
from tiny_models import agreement, bert, correlated, decoder, distance, mlp, tokens
from torch import nn


@pytest.fixture
def run(server):
    return lambda *args, **options: quantize(
        *args, **{"bits": 3, "server": server, "progress": False} | options
    )


@pytest.mark.parametrize(
    "make",
    [
        decoder,
        bert,
        lambda: decoder("Qwen2", use_sliding_window=True, sliding_window=4, max_window_layers=1),
    ],
)
def test_replaying_blocks_changes_nothing(run, monkeypatch, make):
    model, batches = make(), tokens()
    replayed = run(copy.deepcopy(model), batches)
    monkeypatch.setattr(plan, "find_stacks", lambda model, run, layers: run() or [])
    whole = run(model, batches)
    assert (replayed.report.replayed_blocks, whole.report.replayed_blocks) == (2, 0)
    assert agreement(replayed, whole) == 1


def test_a_blocks_work_does_not_grow_with_the_depth(run):
    def passes(depth):
        model, calls = decoder(num_hidden_layers=depth), []
        model.model.layers[0].register_forward_pre_hook(lambda *_: calls.append(1))
        run(model, tokens(1))
        return len(calls)

    assert passes(2) == passes(4)


def test_layers_are_taken_as_they_run_and_may_run_twice_or_seldom(run):
    class Odd(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList(nn.Linear(8, 8) for _ in range(3))

        def forward(self, x, detour):
            x = self.layers[2](self.layers[2](x).relu_())
            return self.layers[0](self.layers[1](x).tanh() if detour else x.tanh())

    x = torch.randn(20, 8)
    layers = run(Odd(), iter([(x, False), {"x": x, "detour": True}])).report.layers
    assert [(layer.name[-1], layer.rows) for layer in layers] == [("2", 80), ("1", 20), ("0", 40)]


def test_padding_is_not_counted(run):
    model, (ids,) = bert(), tokens(1, 16)
    plain = run(copy.deepcopy(model), [ids])
    padded_ids = torch.cat([ids, torch.zeros_like(ids)], 1)
    padded = run(model, [(padded_ids, (torch.arange(64) < 32).expand(16, 64).long())])
    assert [a.rows for a in padded.report.layers] == [a.rows for a in plain.report.layers]
    assert agreement(plain, padded) > 0.98


def test_a_mask_of_ones_own_hides_even_a_nan(run):
    x = torch.randn(2, 10, 16)
    x[:, 7:] = torch.nan
    report = run(mlp(), [x], mask=lambda batch: batch[..., 0].isfinite()).report
    assert [layer.rows for layer in report.layers] == [14, 14]


@pytest.mark.parametrize(
    ("combine", "factor"),
    [
        (lambda x, y: x + y, 1),
        (lambda x, y: y.add_(x), 1),
        (lambda x, y: x + nn.functional.dropout(y, training=False) * 0.25, 0.25),
        (lambda x, y: x + y.relu(), None),
        (lambda x, y: x + y.relu_(), None),
        (lambda x, y: x[0] + y, None),
    ],
)
def test_a_layer_that_adds_onto_the_residual_stream_is_recognised(combine, factor):
    layer, x, found = nn.Linear(4, 4), torch.randn(3, 4), []
    with torch.no_grad(), watching_sums([layer], lambda _, residual: found.append(residual)):
        combine(x, layer(x))
    torch.testing.assert_close(found, [x / factor] if factor else [])


def test_residual_correction_undoes_the_error_of_an_earlier_layer(run):
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Linear(16, 16), nn.Linear(16, 16)

        def forward(self, x):
            return self.first(x) + 0.5 * self.second(x.clone())

    reference, x, errors = Residual(), correlated(400, 16), []
    for corrects in (False, True):
        model = copy.deepcopy(reference)
        options = {"error_correction": 1, "damping": 0, "residual_correction": corrects}
        run(model, [x], bits=2, layer_bits={"second": 8}, **options)
        errors.append(distance(model, reference, x))
    assert errors[1] < 0.05 * errors[0]


def test_the_mean_output_is_kept(run):
    model, x = mlp(), correlated(300, 16)
    before = model(x).mean(0)
    run(model, x.split(100), bits=2)
    torch.testing.assert_close(model(x).mean(0), before)


def test_patterns_choose_layers_and_bits(run):
    result = run(
        decoder(), tokens(1), exclude="layers.0", include=["lm_head"], layer_bits={"re:.*k_proj": 8}
    )
    bits = {layer.name: layer.bits for layer in result.report.layers}
    assert len(bits) == 8 and bits["lm_head"] == 3
    assert result.weights["model.layers.1.self_attn.k_proj"].codes.max() > 127
    assert result.weights["model.layers.1.self_attn.v_proj"].codes.max() == 7


def test_bits_of_its_own_turn_on_even_a_tied_head_but_no_router(run):
    model = decoder("Mixtral", num_local_experts=2, tie_word_embeddings=True)
    embeddings = model.model.embed_tokens.weight.clone()
    result = run(model, tokens(1), layer_bits={"*": 4})
    assert torch.equal(model.lm_head.weight, result.weights["lm_head"].decode())
    assert torch.equal(model.model.embed_tokens.weight, embeddings)
    assert not model.config.tie_word_embeddings
    assert not any(name.endswith(".gate") for name in result.weights)


def test_a_failed_run_ties_the_head_again(run):
    model = decoder(tie_word_embeddings=True)
    with pytest.raises(IndexError):
        run(model, [torch.tensor([[1000]])], include=["lm_head"])
    assert model.lm_head.weight is model.model.embed_tokens.weight
    assert model.config.tie_word_embeddings


def snapshot(model):
    hooks = [(list(m._forward_hooks), list(m._forward_pre_hooks)) for m in model.modules()]
    flags = [(id(p), p.requires_grad, p.grad) for p in model.parameters()]
    return hooks, flags, [m.training for m in model.modules()], model.config.use_cache


@pytest.mark.parametrize("failing_call", [0, 3, 9, 18, 24, None])
def test_a_failed_run_leaves_the_model_as_it_was(run, failing_call):
    model, calls = decoder().train(), itertools.count()
    model.model.layers[0].eval()

    def interrupt(*_):
        if next(calls) == failing_call:
            raise KeyboardInterrupt

    model.model.layers[1].register_forward_pre_hook(interrupt)
    weights, before = copy.deepcopy(model.state_dict()), snapshot(model)
    if failing_call is None:
        run(model, tokens(), tune_epochs=8)
    else:
        with pytest.raises(KeyboardInterrupt):
            run(model, tokens(), tune_epochs=8)
        torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {}, "got none"),
        (itertools.repeat(torch.ones(1, 16)), {}, "1 to 100000 batches"),
        (torch.ones(2, 16), {}, r"pass \[batch\]"),
        (["text"], {}, "batch 0 is a str"),
        ([(torch.ones(2, 16), torch.ones(2))], {}, "without labels"),
        ([torch.ones(2, 16), torch.full((2, 16), torch.inf)], {}, r"^0: .*infinity \(batch 1\)"),
        ([torch.ones(2, 16)], {"exclude": ["typo"]}, "matches no layer"),
        ([torch.ones(2, 16)], {"exclude": ["*"]}, "no layer is left"),
        ([torch.ones(2, 16)], {"group_size": 16}, "^3: group_size 16 does not divide"),
        ([torch.ones(2, 16)], {"tune_epochs": 1}, "at least 2 batches"),
        ([torch.ones(1, 2, 16)], {"mask": lambda _: torch.zeros(1, 2)}, "every token"),
    ],
)
def test_bad_input_is_named(run, batches, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(mlp(), batches, **options)


def test_it_works_in_inference_mode_and_shows_a_bar(run, capsys):
    model = mlp()
    with torch.inference_mode():
        run(model, torch.randn(40, 16).split(10), progress=True, tune_epochs=1)
    assert "quantizing: 100%" in capsys.readouterr().err
    model(torch.randn(2, 16)).sum().backward()


def test_a_model_that_was_made_in_inference_mode(run):
    with torch.inference_mode():
        model = mlp()
    reference, batches = copy.deepcopy(model), torch.randn(40, 16).split(20)
    with pytest.raises(ValueError, match="tuning needs gradients"):
        run(model, batches, tune_epochs=1)
    run(model, batches)
    assert 0 < distance(model, reference, batches[0]) < 0.1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_weights_keep_their_type(run, dtype):
    model = mlp().to(dtype)
    result = run(model, torch.randn(40, 16, dtype=dtype).split(20), tune_epochs=1)
    assert {parameter.dtype for parameter in model.parameters()} == {dtype}
    assert torch.equal(model[0].weight, result.weights["0"].decode().to(dtype))


def batch_norm_net():
    layers = [nn.Conv2d(6, 8, 3, bias=False), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 8, 3)]
    return nn.Sequential(*layers).eval()


@pytest.mark.parametrize(
    ("make", "data", "loss"),
    [
        (decoder, lambda: tokens(16), "kl"),
        (bert, lambda: tokens(16), "mse"),
        (batch_norm_net, lambda: torch.rand(64, 6, 8, 8).split(4), "mse"),
    ],
)
def test_tuning_after_rtn_trains_only_the_norms_and_helps(run, make, data, loss):
    reference, batches = make(), data()
    untuned, tuned = copy.deepcopy(reference), copy.deepcopy(reference)
    run(untuned, batches, bits=2, method="rtn")
    report = run(tuned, batches, bits=2, method="rtn", tune_epochs=2).report.tuning
    assert report.kept and report.loss == loss and report.after < report.before
    fresh = torch.cat(list(data()))
    assert distance(tuned, reference, fresh) < distance(untuned, reference, fresh)
    for name, tensor in tuned.state_dict().items():
        owner = type(tuned.get_submodule(name.rpartition(".")[0])).__name__
        trains = "Norm" in owner and name.endswith(("weight", "bias"))
        assert torch.equal(tensor, untuned.state_dict()[name]) != trains, name


@pytest.mark.parametrize("size", [{"bits": 2, "group_size": 64}, {"grid": "Q2_K"}])
def test_tuned_scales_are_exact_and_in_the_result(run, size):
    layers = [nn.Linear(256, 256), nn.LayerNorm(256), nn.ReLU(), nn.Linear(256, 16)]
    untuned = nn.Sequential(*layers).eval()
    tuned, batches = copy.deepcopy(untuned), torch.randn(64, 256).split(32)
    fresh = (torch.randn(512, 256) + 1).split(16)
    options = {"bits": None, "scale_dtype": torch.float16} | size
    before = run(untuned, batches, **options).weights["0"]
    result = run(tuned, batches, **options, tune_epochs=1, tune_batches=fresh)
    after = result.weights["0"]
    assert result.report.tuning.kept and result.report.tuning.trained_samples == 480
    assert torch.equal(after.codes, before.codes) and not torch.equal(after.scales, before.scales)
    assert torch.equal(tuned[0].weight, after.decode())
    assert not torch.equal(tuned[0].bias, untuned[0].bias)
    stored = after.scales if after.block_scales is None else after.block_scales
    assert torch.equal(stored.half().float(), stored.float())


def test_tuning_that_harms_is_undone(run, monkeypatch):
    monkeypatch.setattr(trained, "_VALUE_RATE", 100)
    model = mlp()
    report = run(model, torch.randn(40, 16).split(10), tune_epochs=1, tune_loss="kl").report.tuning
    assert (report.loss, report.kept) == ("kl", False)
    assert torch.equal(model[1].weight, torch.ones(24))
