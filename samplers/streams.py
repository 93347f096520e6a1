"""Independent random streams from one seed."""

import secrets
import struct
from enum import IntEnum

import numpy as np
import torch


class Purpose(IntEnum):
    """Streams of different purposes are independent, also under the same seed."""

    WEIGHTS = 0
    TRAINING = 1
    VALIDATION = 2
    AUGMENTATION = 3
    TEST = 4
    COEFFICIENTS = 5
    EVALUATION = 6
    DROPOUT = 7
    STRAY_MASS = 8
    PROBES = 9
    PILOT = 10
    BRIDGE = 11
    TRIAL = 12


def stream(
    seed: int, purpose: Purpose, rank: int = 0, beta: float = 0.0, field: float = 0.0
) -> int:
    """The 64-bit seed of one stream."""
    physics = struct.pack("<dd", beta, field) if field else struct.pack("<d", beta)
    key = (int(purpose), rank, *(word for (word,) in struct.iter_unpack("<I", physics)))
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])


def make_generator(seed: int, device: torch.device) -> torch.Generator:
    """A generator on `device`, or on the CPU for a device that only traces shapes."""
    real = device.type == "cuda" and torch.cuda.is_available()
    return torch.Generator(device if real else "cpu").manual_seed(seed)


def new_seed() -> int:
    return secrets.randbits(48)  # exact in every JSON reader
