"""Writes small tokenizers in each family's layout, and the ids that AutoTokenizer gives with them.

Usage: token_ids.py OUT_DIR. Each OUT_DIR/LAYOUT is a model folder with an expected.json, which has
the ids of the strings in OUT_DIR/texts.json. Each OUT_DIR/chat_STYLE has a chat template, and in
expected_chats.json the ids that apply_chat_template gives for OUT_DIR/chats.json.
"""

import json
import random
import shutil
import sys
from datetime import datetime
from pathlib import Path
from unittest import mock

from chat_styles import CHATS, STYLES
from tokenizers import AddedToken, Regex, Tokenizer, models, processors, trainers
from tokenizers import normalizers as norm
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

ROOT = Path(__file__).parents[2]
PROSE = (ROOT / "LICENSE").read_text()
AWKWARD = [
    "",
    " ",
    "  two  spaces   and a tail  ",
    "\n\n\tindented\r\n  \n\x0b\x0c\x1c\x1f\x00\x7f end",
    "I'm sure they'RE right; it'S 'ſ and 'Ll, isn’t it?",
    "1234567 3.14159 ١٢٣٤ ²³ Ⅻ ½ ４２",
    "no\xa0break \x85 next \u180e vowel \u200b zero \u2028\u2029 \u3000 wide \ufeff mark",
    "cafe\u0301 caf\xe9 A\u030a \u212b q\u0323\u0307 q\u0307\u0323 \u1100\u1161\u11a8 \u0958",
    "a\u1df6\u0323 \U00011935\U00011930 a\u0d3b\u0301",  # NFC changed these after Unicode 9.
    "\U00031350's \U0002ebf0's \u1c89's \U00011f50's \U00010d40's",  # From Unicode 15 and 16.
    "日本語のテキスト、한국어 ภาษาไทย हिन्दी עברית العربية Привет ß İı",
    "👩‍👩‍👧‍👦 🇩🇪 ❤️ 👍🏽 \U0010ffff \ue000 \ufffd",
    "▁mark ▁▁twice▁ Ġ <0x41> <0x0A>",
    "<s>start</s> <s> spaced </s>\n<unk><bos><eos><pad><mask> <s",
    "<|begin_of_text|>a<|endoftext|> b <|im_start|>user\n<|im_end|><|im_<|im_start|>",
    "a  [L] b [R]  c [W] x[W] [W]_ é[W] [N] [N][L][R] [R] [L] <tool> <tool>s <named> <extra>",
    "Wait... what?! «oui» — $5+3=8 ^_^ `a|b` ¿qué? ᙭ ⹃ ⹏ 。、 <FILL ▁<PRE> x▁<EOT>",
    "a" * 300 + " " * 300 + "=" * 300 + "\n" * 40 + "語" * 100,
]
LLAMA3_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
# Words that start with a capital are split off, as in Mistral's Tekken.
CASED_WORDS = r" ?\p{Lu}*[\p{Ll}\p{Lo}\p{M}]+| ?\p{Lu}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s+"
FLAGGED = [
    AddedToken("[L]", lstrip=True, normalized=False),
    AddedToken("[R]", rstrip=True, normalized=False),
    AddedToken("[W]", single_word=True, normalized=False),
    AddedToken("[N]", normalized=True),
    AddedToken("<tool>", normalized=False),
    AddedToken("<tool>s", normalized=False),
]


def make_texts():
    rng = random.Random(1)
    words = " ".join(AWKWARD[:-1]).split(" ") + PROSE.split()[:150] + [" "] * 90 + ["\n"] * 20

    def part():
        if rng.random() < 0.85:
            return rng.choice(words)
        code = rng.randrange(rng.choice([0x80, 0x800, 0xD800, 0x20000]))
        return chr(code).encode(errors="replace").decode()

    mixed = ["".join(part() for _ in range(rng.randrange(1, 30))) for _ in range(300)]
    return [*AWKWARD, PROSE, *mixed]


def train(splitter, alphabet):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = splitter
    trainer = trainers.BpeTrainer(vocab_size=1500, initial_alphabet=alphabet, show_progress=False)
    # Long lines give merges that cross words, and so show where a layout splits.
    tokenizer.train_from_iterator([*PROSE.splitlines(True), *AWKWARD[:11] * 8], trainer)
    model = json.loads(tokenizer.to_str())["model"]
    return list(model["vocab"]), [tuple(merge) for merge in model["merges"]]


def build(tokens, merges, added, normalizer=None, splitter=None, template=None, **options):
    vocab = {token: i for i, token in enumerate(dict.fromkeys(tokens))}
    tokenizer = Tokenizer(models.BPE(vocab, merges, **options))
    tokenizer.normalizer = normalizer
    tokenizer.pre_tokenizer = splitter
    tokenizer.add_special_tokens(added)
    tokenizer.add_tokens(FLAGGED)
    if template:
        ids = [(name, tokenizer.token_to_id(name)) for name in template.split() if name != "$A"]
        frame = processors.TemplateProcessing(single=template, special_tokens=ids)
        tokenizer.post_processor = processors.Sequence([processors.ByteLevel(), frame])
    return json.loads(tokenizer.to_str())


def layouts():
    """Gives each layout's model_type, tokenizer_class, tokenizer.json and further config."""
    spell = pre.ByteLevel(add_prefix_space=False, use_regex=False)
    tokens, merges = train(spell, pre.ByteLevel.alphabet())
    chat = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", "<|begin_of_text|>"]

    def byte_level(*splits, normalizer=None, **options):
        words = tokens + ["ĠLicensor", "Ġtail"]  # Whole words, for ignore_merges to find.
        return build(words, merges, chat, normalizer, pre.Sequence(list(splits)), **options)

    pieces, joins = train(pre.Metaspace(split=False), [])

    def sentence_piece(normalizer, splitter, added=("<unk>", "<s>", "</s>"), fallback=256):
        vocab = [*added, *(f"<0x{byte:02X}>" for byte in range(fallback)), *pieces]
        options = {"unk_token": "<unk>", "fuse_unk": fallback > 0, "byte_fallback": True}
        return build(vocab, joins, list(added), normalizer, splitter, f"{added[1]} $A", **options)

    llama2 = sentence_piece(norm.Sequence([norm.Prepend("▁"), norm.Replace(" ", "▁")]), None)
    llama2["model"]["merges"] = [" ".join(merge) for merge in joins]
    llama3_split = pre.Split(Regex(LLAMA3_WORDS), "isolated")
    llama3 = byte_level(llama3_split, spell, template=f"{chat[3]} $A", ignore_merges=True)
    mistral = sentence_piece(None, pre.Metaspace(prepend_scheme="first", split=False))
    qwen_split = pre.Split(Regex(LLAMA3_WORDS.replace("{1,3}", "")), "isolated")
    qwen = byte_level(qwen_split, spell, normalizer=norm.NFC())
    gemma = sentence_piece(
        norm.Replace(" ", "▁"),
        pre.Split(" ", "merged_with_previous"),
        ("<unk>", "<bos>", "<eos>", "<pad>", "<mask>", "\n", "\n\n", "▁▁"),
    )
    smol = byte_level(pre.Digits(individual_digits=True), pre.ByteLevel(add_prefix_space=False))
    tekken = byte_level(pre.Split(Regex(CASED_WORDS), "removed", invert=True), spell)
    splits = byte_level(
        pre.Split("e", "merged_with_previous"),
        pre.Split(Regex("[io]"), "merged_with_next"),
        pre.Split(".", "removed"),
        pre.Digits(),
        pre.ByteLevel(add_prefix_space=True),
        template=f"{chat[1]} $A {chat[2]}",
    )
    llama3_words = pre.Split(Regex(LLAMA3_WORDS), "removed", invert=True)
    olmo = byte_level(llama3_words, spell)
    glm = byte_level(llama3_split, spell, template=f"{chat[0]} {chat[3]} $A", ignore_merges=True)
    deepseek_splits = [
        r"\p{N}{1,3}",
        "[一-龥぀-ゟ゠-ヿ]+",
        r"[!-/][A-Za-z]+| ?[\p{L}\p{M}]+|\s+(?!\S)",
    ]
    deepseek = byte_level(
        *(pre.Split(Regex(pattern), "isolated") for pattern in deepseek_splits),
        spell,
        normalizer=norm.Sequence([]),
    )
    unframed = llama2 | {"post_processor": None}
    listed = {"added_tokens_decoder": {str(t["id"]): without_id(t) for t in qwen["added_tokens"]}}
    named = {"pad_token": "<named>", "additional_special_tokens": ["<extra>"]}
    plain = "PreTrainedTokenizerFast"
    return {
        "llama2": ("llama", "LlamaTokenizer", llama2, {"legacy": False, "add_bos_token": True}),
        "llama2_legacy": ("llama", "LlamaTokenizerFast", llama2, {"legacy": True}),
        "llama2_no_prefix": ("llama", "LlamaTokenizer", llama2, {"add_prefix_space": False}),
        "llama2_as_written": ("llama", plain, llama2, {"add_bos_token": False}),
        "llama3": ("llama", plain, llama3, named),
        "mistral": ("mistral", "LlamaTokenizer", mistral, {"legacy": True}),
        "mistral_tekken": ("mistral", plain, tekken, {}),
        "qwen2": ("qwen2", "LlamaTokenizerFast", llama3, {}),
        "qwen3": ("qwen3", "Qwen2Tokenizer", qwen, listed | named),
        "qwen3_no_class": ("qwen3", None, llama3, {"add_prefix_space": True}),
        "gemma3": ("gemma3_text", "GemmaTokenizer", gemma, {"boi_token": "<named>"}),
        "gemma3_as_written": ("gemma3_text", plain, gemma, {}),
        "gpt2_class": ("llama", "GPT2Tokenizer", smol, {}),
        "digits": ("llama", None, smol, {}),
        "splits": ("llama", plain, splits, {}),
        "unknown": ("llama", plain, sentence_piece(None, pre.Metaspace(), fallback=0), {}),
        "code_llama": ("llama", "CodeLlamaTokenizer", unframed, {"add_bos_token": False}),
        "phi3": ("phi3", "LlamaTokenizer", llama2, {"legacy": False}),
        "phi4": ("phi3", "GPT2Tokenizer", olmo, {}),
        "gemma2": ("gemma2", None, gemma, {}),
        "gemma4": (
            "gemma4",
            "GemmaTokenizer",
            gemma,
            {"extra_special_tokens": {"a_token": "<extra>"}},
        ),
        "granite": ("granite", "GPT2Tokenizer", smol, {}),
        "smollm3": ("smollm3", plain, olmo, {}),
        "olmo3": ("olmo3", "GPT2Tokenizer", olmo, {}),
        "glm4": ("glm4_moe", "PreTrainedTokenizer", glm, {}),
        "deepseek_v3": ("deepseek_v3", "LlamaTokenizerFast", deepseek, {"add_bos_token": True}),
        "qwen3_5": ("qwen3_5", None, qwen, {}),
        "qwen3_5_as_qwen2": ("qwen3_5_moe", "Qwen2Tokenizer", qwen, {}),
        "mistral3": ("mistral3", "LlamaTokenizerFast", tekken, {}),
        "punctuation": ("llama", plain, byte_level(pre.Punctuation(), spell), {}),
        "punctuation_runs": ("llama", plain, byte_level(pre.Punctuation("contiguous"), spell), {}),
        "some_bytes": ("llama", plain, sentence_piece(None, pre.Metaspace(), fallback=0xE0), {}),
    }


def without_id(token):
    return {key: value for key, value in token.items() if key != "id"}


def write_chats(out):
    (out / "chats.json").write_text(json.dumps(CHATS))
    for style, (layout, template, tokens) in STYLES.items():
        folder = Path(shutil.copytree(out / layout, out / f"chat_{style}"))
        config = json.loads((folder / "tokenizer_config.json").read_text()) | tokens
        if style in ("qwen", "gemma"):
            (folder / "chat_template.jinja").write_text(template)
            config["chat_template"] = "stale"
        else:
            config["chat_template"] = template
        (folder / "tokenizer_config.json").write_text(json.dumps(config))
        lay_out = AutoTokenizer.from_pretrained(folder).apply_chat_template
        with mock.patch("transformers.utils.chat_template_utils.datetime") as clock:
            clock.now.return_value = datetime.fromtimestamp(1_000_036_800)
            ids = [lay_out(c["messages"], tools=c.get("tools"), return_dict=False) for c in CHATS]
        (folder / "expected_chats.json").write_text(json.dumps(ids))


def main(out):
    texts = make_texts()
    (out / "texts.json").write_text(json.dumps(texts))
    for name, (model_type, tokenizer_class, tokenizer, config) in layouts().items():
        (out / name).mkdir()
        if tokenizer_class:
            config = config | {"tokenizer_class": tokenizer_class}
        (out / name / "config.json").write_text(json.dumps({"model_type": model_type}))
        (out / name / "tokenizer.json").write_text(json.dumps(tokenizer))
        (out / name / "tokenizer_config.json").write_text(json.dumps(config))
    weights = shutil.ignore_patterns("*.safetensors")
    shutil.copytree(ROOT / "build/models/smollm2", out / "smollm2", ignore=weights)
    for folder in filter(Path.is_dir, out.iterdir()):
        ids = AutoTokenizer.from_pretrained(folder)(texts).input_ids
        (folder / "expected.json").write_text(json.dumps(ids))
    write_chats(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
