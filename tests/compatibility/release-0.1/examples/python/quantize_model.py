"""Trains a small classifier, quantizes it to 3 bits and saves it: quantize_model.py OUT_DIR

It needs beacon-server on the PATH.
"""

import sys

import beacon_client
import torch
from torch import nn

torch.manual_seed(0)
inputs = torch.randn(4096, 16).cumsum(1) / 3
labels = (inputs @ torch.randn(16, 4)).sin().argmax(1)
model = nn.Sequential(
    nn.Linear(16, 64), nn.LayerNorm(64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 4)
)


def accuracy() -> float:
    return float((model(inputs[3072:]).argmax(1) == labels[3072:]).float().mean())


optimizer = torch.optim.Adam(model.parameters(), 0.01)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs[:3072]), labels[:3072]).backward()
    optimizer.step()
print(f"float accuracy: {accuracy():.3f}")

result = beacon_client.quantize(model, inputs[:3072].split(128), bits=3, tune_epochs=1)
print(result.report)
print(f"quantized accuracy: {accuracy():.3f}")
beacon_client.save_compressed(model, result, sys.argv[1])
