"""Weights and checkpoints as safetensors, a format that runs no code when it is loaded."""

import json
from pathlib import Path
from typing import Any

import safetensors
from safetensors.torch import save
from torch import Tensor

from jndenc.core.errors import InputError
from jndenc.models.learned.networks import SIZES, HvsSdNetwork

SHIPPED = Path(__file__).with_name("hvs-sd.safetensors")
VERSION = 1


def to_bytes(tensors: dict[str, Tensor], facts: dict[str, Any]) -> bytes:
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return save(plain, {"jndenc": json.dumps({"format_version": VERSION, **facts})})


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    remedy = "name a file that `jndenc train` wrote"
    if not path.is_file():
        raise InputError(f"{path}: no such file; {remedy}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            facts = json.loads(file.metadata()["jndenc"])
            if facts["format_version"] > VERSION:
                raise InputError(f"{path}: a later jndenc wrote it; upgrade jndenc")
            return {name: file.get_tensor(name) for name in file.keys()}, facts  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: these are not weights of hvs-sd; {remedy}") from error


def load_network(path: Path) -> HvsSdNetwork:
    tensors, facts = read(path)
    damaged = InputError(f"{path}: the weights are incomplete or damaged; train again")
    if str(facts.get("size")) not in SIZES or not all(t.isfinite().all() for t in tensors.values()):
        raise damaged
    network = HvsSdNetwork(facts["size"])
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        raise damaged from error
    return network.requires_grad_(False)
