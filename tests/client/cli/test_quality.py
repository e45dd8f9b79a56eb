"""A guard on the default method's quality, with real weights and real text."""

from pathlib import Path

from programs import SMOLLM2, beacon, evaluate

TEXTS = Path("/usr/share/common-licenses")
# Rounding differs between processors, so this is a fifth above the KL that was measured. A change
# that lowers the KL should lower it too.
MOST_KL = 0.075


def test_the_first_blocks_of_smollm2_at_three_bits(tmp_path):
    windows = ["--samples", 16, "--sequence-length", 256, "--calibration", TEXTS / "GPL-3"]
    later_blocks = r"re:model\.layers\.([3-9]|\d\d)\."
    flags = ["--bits", 3, "--exclude", later_blocks, "--no-held-out-check"]
    beacon("quantize", SMOLLM2, "-o", tmp_path / "out", *windows, *flags)
    scoring = ["--reference", SMOLLM2, "--samples", 8, "--sequence-length", 128]
    assert 0 < evaluate(tmp_path / "out", TEXTS / "Artistic", *scoring)["kl"] < MOST_KL
