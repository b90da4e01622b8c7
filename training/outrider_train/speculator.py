"""The speculator folder. docs/methods/training.md describes the format."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from .files import write_atomically
from .student import Student

WEIGHTS, CONFIG = "model.safetensors", "config.json"


def write_speculator(folder: Path, student: Student, vocabulary: Tensor, config: dict[str, Any]) -> None:
    """The config comes last, so a folder that has one is whole."""
    tensors = {"vocabulary": vocabulary.sort().values.int()}
    for name, values in student.state_dict().items():
        if values.ndim == 2:
            scale = values.abs().amax(1).clamp(min=1e-12) / 127
            tensors |= {name: (values / scale[:, None]).round().to(torch.int8), f"{name}_scale": scale}
        else:
            tensors[name] = values
    data = save({name: values.cpu().contiguous() for name, values in tensors.items()})
    write_atomically(folder / WEIGHTS, lambda file: file.write_bytes(data))
    write_atomically(folder / CONFIG, lambda file: file.write_text(f"{json.dumps(config, indent=2)}\n"))


def read_speculator(folder: Path, student: Student, whole: bool = True) -> Tensor:
    """Loads the weights into a student of the same kind, or those that they share, and returns the vocabulary."""
    tensors = load_file(folder / WEIGHTS)
    vocabulary = tensors.pop("vocabulary").long()
    for name in [name for name, values in tensors.items() if values.dtype == torch.int8]:
        tensors[name] = tensors[name] * tensors.pop(f"{name}_scale")[:, None]
    try:
        student.load_state_dict(tensors, strict=whole)
    except RuntimeError as error:
        raise ValueError(f"the weights in {folder} do not have the shapes that this release trains") from error
    return vocabulary
