"""Writes the same rows in every form that data sets come in, each with that form's own library.

Usage: text_sources.py OUT_DIR. All files in OUT_DIR/KIND hold the rows of OUT_DIR/KIND.jsonl.
"""

import csv
import gzip
import io
import json
import lzma
import random
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

AWKWARD = [
    '"quoted" at the start',
    "a, b; c\td|e",
    "two\nlines",
    " spaces ",
    "ends in \\",
    "é語👍",
    '"',
]
CALL = {"type": "function", "function": {"name": "add", "arguments": {"b": 2, "a": 1}}}


def make_texts():
    rng = random.Random(1)
    parts = [*AWKWARD, "{", "]", "\\u0041", "NaN", "the", "licence"]
    return AWKWARD + [" ".join(rng.choices(parts, k=rng.randrange(1, 9))) for _ in range(150)]


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_csv(rows, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], **dialect)
    writer.writeheader()
    for row in rows:
        writer.writerow({k: json.dumps(v) if isinstance(v, list) else v for k, v in row.items()})
    return text.getvalue().encode()


def as_parquet(table, **options):
    pq.write_table(table, sink := io.BytesIO(), **options)
    return sink.getvalue()


def as_arrow(table, writer, compression=None):
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with writer(sink := io.BytesIO(), table.schema, options=options) as out:
        out.write_table(table, max_chunksize=50)
    return sink.getvalue()


def forms(rows):
    lines, table = json_lines(rows), pa.Table.from_pylist(rows)
    halves = lines[:100], lines[100:]
    return {
        "array.json": json.dumps(rows).encode(),
        "indented.json": json.dumps(rows, indent=2, ensure_ascii=False).encode(),
        "objects.json": "\n".join(json.dumps(row, indent=1) for row in rows).encode(),
        "wrapped.json": json.dumps({"version": 1, "data": rows}, indent=1).encode(),
        "two-members.jsonl.gz": b"".join(map(gzip.compress, halves)),
        "two-frames.jsonl.zst": b"".join(pa.compress(h, "zstd", asbytes=True) for h in halves),
        "two-streams.jsonl.xz": b"".join(map(lzma.compress, halves)),
        "commas.csv": as_csv(rows),
        "semicolons.csv": as_csv(rows, delimiter=";", quoting=csv.QUOTE_ALL),
        "tabs.tsv": as_csv(rows, delimiter="\t"),
        "unicode-text.txt": as_csv(rows, delimiter="\t").decode().encode("utf-16"),
        "commas.csv.gz": gzip.compress(as_csv(rows)),
        "snappy.parquet": as_parquet(table),
        "groups.parquet": as_parquet(table, compression="zstd", row_group_size=7),
        "packed.parquet.gz": gzip.compress(as_parquet(table)),
        "stream.arrow": as_arrow(table, pa.ipc.new_stream),
        "file.feather": as_arrow(table, pa.ipc.new_file, "lz4"),
    }


def main(out):
    texts = make_texts()
    chats = [
        [{"role": "user", "content": q}, {"role": "assistant", "content": a}]
        for q, a in zip(texts, texts[1:40], strict=False)
    ]
    chats[1][1] = {"role": "assistant", "content": None, "tool_calls": [CALL]}
    kinds = {
        "text": [{"id": i, "text": text, "score": 0.5} for i, text in enumerate(texts)],
        "chat": [{"messages": chat, "source": "test"} for chat in chats],
        "ids": [{"input_ids": [i, 7, 0], "attention_mask": [1, 1, 0]} for i in range(20)],
    }
    for kind, rows in kinds.items():
        (out / f"{kind}.jsonl").write_bytes(json_lines(rows))
        (out / kind).mkdir()
        for name, content in forms(rows).items():
            (out / kind / name).write_bytes(content)
    (out / "text/strings.json").write_text(json.dumps(texts))
    (out / "text/one-column.csv").write_bytes(as_csv([{"text": text} for text in texts]))
    column = pa.array([*texts, None])
    for name, array in {
        "large": column.cast(pa.large_string()),
        "view": column.cast(pa.string_view()),
        "bytes": column.cast(pa.binary()),
        "dictionary": column.dictionary_encode(),
    }.items():
        table = pa.table({"Text": array})
        (out / f"text/{name}.arrow").write_bytes(as_arrow(table, pa.ipc.new_stream))

    (out / "other-name.parquet").write_bytes(as_parquet(pa.table({"n": [1], "body": ["a b"]})))
    # Members may follow one another, so these are made from one small piece: 4 GiB each.
    block = b'{"text": "again"}\n' * 60_000
    (out / "endless.gz").write_bytes(gzip.compress(block) * 4000)
    (out / "endless.zst").write_bytes(pa.compress(b"a" * 2**20, "zstd", asbytes=True) * 4096)
    same = pa.DictionaryArray.from_arrays(pa.array([0] * 2**16, pa.int8()), ["a" * 2**16])
    (out / "endless.parquet").write_bytes(as_parquet(pa.table({"text": same}), store_schema=False))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
