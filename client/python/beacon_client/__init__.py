"""Quantizes PyTorch weights through a Beacon server."""

from beacon_client.client import Client
from beacon_client.errors import ServerError
from beacon_client.export import save, save_codes, save_compressed
from beacon_client.layer import quantize_layer
from beacon_client.model import quantize
from beacon_client.results import (
    LayerReport,
    LayerResult,
    ModelResult,
    QuantizedWeight,
    Report,
    TuningReport,
)

__all__ = [
    "Client",
    "LayerReport",
    "LayerResult",
    "ModelResult",
    "QuantizedWeight",
    "Report",
    "ServerError",
    "TuningReport",
    "quantize",
    "quantize_layer",
    "save",
    "save_codes",
    "save_compressed",
]
