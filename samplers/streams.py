"""Independent random streams from one seed."""

import hashlib
import secrets
import struct
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

TWISTER_START = 24  # in the bytes of a CPU generator's state
TWISTER_WORDS = 624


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
    HANDED_OUT = 13
    LANCZOS = 14
    POWDER = 16
    ROUND = 17


def stream(
    seed: int, purpose: Purpose, rank: int = 0, beta: float = 0.0, field: float = 0.0
) -> int:
    """Return the 64-bit seed of one stream."""
    physics = struct.pack("<dd", beta, field) if field else struct.pack("<d", beta)
    key = (int(purpose), rank, *(word for (word,) in struct.iter_unpack("<I", physics)))
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])


def make_generator(seed: int, device: torch.device) -> torch.Generator:
    """Return a generator on `device`, or on the CPU for a device that only traces shapes."""
    if device.type == "cuda":
        return torch.Generator(device).manual_seed(seed)
    # A CPU's Mersenne twister keeps 32 bits of its seed, so among 10^4 streams two would coincide
    # once in a hundred job arrays. All its words are therefore set from the whole seed.
    generator = torch.Generator().manual_seed(seed)
    state = generator.get_state()
    words = state[TWISTER_START:].view(torch.int64)[:TWISTER_WORDS]
    if words[0] == seed % (1 << 32):  # which shows that they lie where they always have
        drawn = np.random.SeedSequence(seed).generate_state(TWISTER_WORDS)
        words.copy_(torch.from_numpy(drawn.astype(np.int64)))
    return generator.set_state(state)


def restore(generator: torch.Generator, state: Tensor) -> None:
    """Go on from a stored state. That of another kind of device seeds a new stream."""
    if len(state) != len(generator.get_state()):
        seed = int.from_bytes(hashlib.sha256(state.numpy().tobytes()).digest()[:8])
        state = make_generator(seed, generator.device).get_state()
    generator.set_state(state)


def new_seed() -> int:
    return secrets.randbits(48)  # exact in every JSON reader
