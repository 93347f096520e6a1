"""A network of your own in place of the paper's transformer. It needs `pip install -e .`."""

import torch
from torch import nn

import ncv_torch


class Gru(nn.Module):
    """A network that maps tokens [S, L] to the logits [S, L, 2, V] of q+ and q-."""

    def __init__(self, vocabulary: int, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(vocabulary + 1, width)
        self.body = nn.GRU(width, width, batch_first=True)
        self.head = nn.Linear(width, 2 * vocabulary)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        earlier = nn.functional.pad(tokens[:, :-1] + 1, [1, 0])  # Step t must not see token t.
        hidden = self.body(self.embedding(earlier))[0]
        return self.head(hidden).unflatten(2, (2, -1))


if __name__ == "__main__":
    triangle = {"lattice": "triangular:3x1", "beta": 4, "samples": 1e5}
    network = Gru(vocabulary=4)  # three bonds, and the token that ends a string
    control = ncv_torch.train_control(ncv_torch.sample(**triangle), minutes=1, network=network)
    print(ncv_torch.improve(ncv_torch.sample(**triangle), control))
