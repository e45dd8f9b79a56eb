"""Whole runs as a user sees them: messages, exit statuses, signals and a separate server."""

import json
import os
import pty
import re
import resource
import signal
import subprocess
import urllib.request

import pytest
from programs import (
    BUILD,
    DECODERS,
    SMOLLM2,
    beacon,
    command,
    model_bytes,
    quantize,
    quantize_arguments,
)

LLAMA = DECODERS / "llama"
PROSE = BUILD.parent / "LICENSE"
# Five blocks of a real model: long enough to be caught in the middle.
SHORT_RUN = ["--samples", 8, "--exclude", r"re:model.layers.([5-9]|\d\d)\."]


def test_a_run_ends_with_sizes_and_the_place_of_its_output(ids, tmp_path):
    result = quantize(LLAMA, tmp_path / "out", ids)
    assert re.search(r"Size: +[\d.]+ KiB -> [\d.]+ KiB", result.stdout)
    assert str(tmp_path / "out") in result.stdout
    assert "calibrating on 8 of 8 windows" in result.stderr
    assert "\r" not in result.stderr and "\x1b" not in result.stderr


def test_a_separate_server_gives_the_same_bytes(ids, server, tmp_path):
    quantize(DECODERS / "qwen2", tmp_path / "embedded", ids)
    quantize(DECODERS / "qwen2", tmp_path / "remote", ids, "--server", server)
    assert model_bytes(tmp_path / "remote") == model_bytes(tmp_path / "embedded")
    status = beacon("status", "--server", server).stdout
    assert "cpu" in status and "no jobs" in status


def test_a_dry_run_needs_no_data_and_writes_nothing(tmp_path):
    flags = ["--bits", 3, "--layer-bits", "down_proj=4", "--dry-run", "-o", tmp_path / "out"]
    plan = beacon("quantize", SMOLLM2, *flags).stdout
    assert re.search(r"layers.29.mlp.down_proj +576x1536 +4 ", plan)
    for label in ("Bits a weight", "Output size", "Client memory", "Server memory", "Disk", "Time"):
        assert label in plan
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "flags, cause",
    [
        (["--bits", "2.5"], "1.58"),
        (["--bits", "3", "--method", "awq"], "beacon-plus"),
        (["--bits", "3", "--samples", "-1"], "--samples"),
        (["--bits", "3", "--layer-bits", "mlp"], "PATTERN=BITS"),
        (["--bits", "3", "--memory-budget", "lots"], "--memory-budget"),
        (["--bits", "3", "--token-file", "t"], "--server"),
        (["--bits", "3", "-o", "out", "--calibration", ""], "--calibration"),
        (["--bits", "3", "-o", "out", "--text-column", "body"], "--calibration"),
    ],
)
def test_a_wrong_flag_is_named(flags, cause):
    assert cause in beacon("quantize", LLAMA, *flags, status=2).stderr


@pytest.mark.parametrize("name", ["quantize", "layer", "eval", "dequantize", "status"])
def test_help_has_examples(name):
    assert f"\n  beacon {name} " in beacon(name, "--help").stdout


def test_a_name_cannot_steer_the_terminal(tmp_path):
    message = beacon("quantize", tmp_path / "a\x1b[2Jb", "--bits", 3, "--dry-run", status=1).stderr
    assert "\x1b" not in message and "[2Jb" in message


def test_a_full_disk_is_named_and_leaves_no_model(ids, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    assert "too large" in quantize(LLAMA, tmp_path / "o", ids, status=1, preexec_fn=limit).stderr
    assert not list(tmp_path.iterdir())


def interrupt(arguments, block, number):
    """Signals a run once its progress bar shows `block`. Returns its status, screen and metrics."""
    screen, terminal = pty.openpty()
    words = command(*arguments, "--metrics-listen", "127.0.0.1:0")
    with subprocess.Popen(words, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = ""
        while block not in shown:
            shown += os.read(screen, 4096).decode()
        port = re.search(r"port (\d+)", shown)[1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        process.send_signal(number)
    os.close(screen)
    return process.returncode, shown, metrics


def test_an_interrupted_or_killed_run_goes_on_to_the_same_bytes(tmp_path):
    quantize(SMOLLM2, tmp_path / "unbroken", PROSE, *SHORT_RUN)
    for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
        assert (tmp_path / "unbroken" / name).read_bytes() == (SMOLLM2 / name).read_bytes()

    for number, expected in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        output = tmp_path / number.name
        arguments = quantize_arguments(SMOLLM2, output, PROSE, *SHORT_RUN)
        # A block is journalled while the next one runs, so only by the third is one surely saved.
        status, screen, metrics = interrupt(arguments, "model.layers.2", number)
        assert status == expected
        assert re.search(r"\rquantizing \[#+\.+\] +\d+%", screen)
        assert "beacon_model_layers 35\n" in metrics
        assert re.search(r"beacon_model_layers_done (7|14|21|28)\n", metrics)
        assert not output.exists() and not list(tmp_path.glob("*.partial/**/config.json"))

        assert "resuming after model.layers." in beacon(*arguments).stderr
        assert model_bytes(output) == model_bytes(tmp_path / "unbroken")
        assert len(json.loads((output / "report.json").read_text())["layers"]) == 35
