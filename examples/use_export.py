"""The improved sign from an export and stored strings, where only torch is installed.

    python use_export.py RUN/model.torchscript.pt strings.pt      # or RUN/model.pt2

strings.pt is from torch.save(ncv_torch.sample(lattice=..., beta=...).tensors(), "strings.pt"),
at the lattice and the first beta of the training.
"""

import sys

import torch

path = sys.argv[1]
stored = torch.load(sys.argv[2])
model = torch.export.load(path).module() if path.endswith(".pt2") else torch.jit.load(path)
with torch.no_grad():
    output = torch.cat([model(part) for part in stored["strings"].split(1024)])
sign = stored["sign"]
chain = stored["chain"]
test = chain % 4 > 0  # the other chains fit the coefficient, so that it biases nothing

if output.dim() == 1:  # the loop network returns the improved sign itself
    improved = output
else:  # the transformer returns log q, and h = (q_even - q_odd) / |W| has the mean zero
    log_ratio = output[:, :2] - stored["log_weight"][:, None]
    even, odd = (log_ratio - log_ratio[~test].max()).exp().T
    h = even - odd
    centred = sign[~test] - sign[~test].mean()
    improved = sign - h * (centred @ h[~test]) / h[~test].square().sum()

for name, values in (("raw", sign), ("improved", improved)):
    counts = chain[test].bincount()
    means = (chain[test].bincount(values[test]) / counts)[counts > 0]  # of independent chains
    print(f"{name} sign: {means.mean():.6f} +- {means.std() / len(means) ** 0.5:.6f}")
