"""Small random models of real families, and measures on them."""

import random

import tokenizers
import torch
import transformers
from torch import nn

VOCABULARY = 96
SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "initializer_range": 0.1,
}


def decoder(family="Llama", **options):
    config = getattr(transformers, family + "Config")(
        **SIZES | {"num_key_value_heads": 2} | options
    )
    return getattr(transformers, family + "ForCausalLM")(config).eval()


def save_decoder(folder, family, dtype=torch.float32, **options):
    """Writes folder/float, with a token for each byte, and some text in folder/data.txt."""
    letters = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    special = {"bos_token_id": None, "eos_token_id": None}
    model = decoder(family, vocab_size=len(letters), **special, **options).to(dtype)
    for name, parameter in model.named_parameters():
        if name.endswith("bias"):
            nn.init.normal_(parameter, std=0.1)
    model.save_pretrained(folder / "float")
    vocabulary = {letter: index for index, letter in enumerate(letters)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, []))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.save(str(folder / "float/tokenizer.json"))
    (folder / "float/tokenizer_config.json").write_text('{"tokenizer_class": "TokenizersBackend"}')
    text = random.Random(0).choices([chr(code) for code in range(32, 127)], k=1000)
    (folder / "data.txt").write_text("".join(text))
    return model


def bert():
    return transformers.BertModel(transformers.BertConfig(**SIZES)).eval()


def gpt2():
    config = transformers.GPT2Config(
        vocab_size=VOCABULARY, n_embd=32, n_layer=2, n_head=4, bos_token_id=0, eos_token_id=0
    )
    return transformers.GPT2LMHeadModel(config).eval()


def mlp():
    return nn.Sequential(nn.Linear(16, 24), nn.LayerNorm(24), nn.ReLU(True), nn.Linear(24, 8))


def tokens(batches=2, samples=4, length=32):
    return [torch.randint(VOCABULARY, (samples, length)) for _ in range(batches)]


def correlated(rows, inputs):
    """Rows with a mean and unequal directions, as real activations have."""
    mixing = torch.randn(inputs, inputs) * torch.logspace(0, -1.5, inputs)[:, None]
    return torch.randn(rows, inputs) @ mixing + 0.5


@torch.no_grad()
def distance(model, reference, batch):
    """The outputs' squared difference, as a share of the reference's square."""
    ours, theirs = (m(batch) for m in (model, reference))
    if not isinstance(ours, torch.Tensor):
        ours, theirs = ours[0], theirs[0]
    return float((ours - theirs).float().square().sum() / theirs.float().square().sum())


def agreement(first, second):
    """The share of equal codes in two results. Sums in another order can tip a few."""
    assert first.weights.keys() == second.weights.keys()
    equal = [(w.codes == second.weights[name].codes).flatten() for name, w in first.weights.items()]
    return float(torch.cat(equal).float().mean())
