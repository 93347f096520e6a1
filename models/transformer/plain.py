"""The paper's transformer for sequences of any tokens, with none of the inputs of SSE."""

import torch
from torch import Tensor, nn

from .block import Block

HEAD_WIDTH = 16


class PlainTransformer(nn.Module):
    """A transformer from tokens [S, L] to logits [S, L, D, V].

    One trunk serves all D distributions.
    """

    def __init__(
        self, vocabulary: int, length: int, distributions: int, width: int, layers: int
    ) -> None:
        super().__init__()
        self.token = nn.Embedding(vocabulary + 1, width)  # The first stands before a sequence.
        self.position = nn.Embedding(length, width)
        heads = width // HEAD_WIDTH if width % HEAD_WIDTH == 0 else 1
        self.blocks = nn.ModuleList(Block(width, heads, 2 * width, 0.0) for _ in range(layers))
        self.norm = nn.LayerNorm(width)
        # Each step has its own bias, since steps may mean different things. All q start uniform.
        self.output = nn.Parameter(torch.zeros(distributions * vocabulary, width))
        self.bias = nn.Parameter(torch.zeros(length, distributions, vocabulary))

    def forward(self, tokens: Tensor) -> Tensor:
        count, steps = tokens.shape
        earlier = nn.functional.pad(tokens[:, :-1] + 1, [1, 0])
        hidden = (self.token(earlier) + self.position.weight).flatten(0, 1)  # [S L, H]
        for block in self.blocks:
            hidden = block(hidden, count, steps, None)
        logits = nn.functional.linear(self.norm(hidden), self.output)
        return logits.view(count, steps, self.bias.shape[1], -1) + self.bias
