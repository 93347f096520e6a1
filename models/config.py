"""The settings of a model, as stored in a run folder."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopConfig:
    window: int
    width: int
    layers: int
    second_look: bool  # the exact signed weight two operators ahead, at a cost of N^3


@dataclass(frozen=True)
class TransformerConfig:
    betas: tuple[float, ...]  # of the training
    order_min: int
    order_max: int
    width: int = 16
    layers: int = 1
    heads: int = 1
    feedforward: int = 32
    dropout: float = 0.0
    head_width: int = 16
    embedding: int = 8  # of a candidate's channel and of its bond, in the residual head
    separate: bool = False  # four networks, or one trunk with four heads
    priors: bool = True  # start at the physics, with the look-ahead as an input
    residual_head: bool = True
    parity_embedding: bool = True
    parity_mask: bool = True


@dataclass(frozen=True)
class Recipe:
    batch: int
    learning_rate: float
    muon: bool = True  # for the hidden matrices, beside Adam
    weight_decay: float = 0.0  # of those matrices, whose Muon steps never shrink by themselves
    decay: bool = True  # of the learning rate, to zero at the end of the budget
    train_samples: int | None = None  # a fixed set of this size, or fresh samples
    patience: int = 8  # validations without progress before training stops
    by_epoch: bool = False  # validate once an epoch, on batches with both parities in turn
    augment: bool = False
    alpha: float = 0.0  # how far the transformer's loss moves from likelihood to variance


Config = LoopConfig | TransformerConfig
