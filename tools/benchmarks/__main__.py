"""The command behind `./run_all.sh bench`."""

import argparse
import os
from pathlib import Path

import torch

from ...errors import UserError
from ...runtime.device import pick_device
from . import approximations, budgets, chains, figures, fits, lanczos, no_sign, whole
from .setting import ROOT, BenchSettings

GROUPS = {
    group.__name__: group
    for group in (
        fits.molecule_fits,
        fits.crystal_fits,
        fits.dysprosium,
        approximations.series,
        approximations.continuation,
        budgets.budgets,
        chains.chains,
        chains.chain_growth,
        lanczos.lanczos,
        lanczos.lanczos_cores,
        no_sign.no_sign,
        no_sign.loop_growth,
        whole.minutes,
        whole.loopwise,
        whole.cores,
        whole.kagome,
        whole.sweeps,
        whole.growth,
        whole.exports,
        whole.start_up,
        figures.launches,
        figures.profile,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "./run_all.sh bench", description="Print medians, with the range of the repeats."
    )
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
    parser.add_argument(
        "--peer", type=Path, help="the authors' compiled sampler, to time beside ours"
    )
    parser.add_argument("--alps", type=Path, help="the folder with the programs of ALPS")
    parser.add_argument("--quspin", type=Path, help="a Python that has QuSpin, to time beside ours")
    parser.add_argument(
        "--before", type=Path, help="a checkout of an earlier version, to time beside this one"
    )
    parser.add_argument("--published", type=Path, help="a folder with measured curves to fit")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1, help="cores for each side")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="of sample counts and training times"
    )
    parser.add_argument(
        "--runs",
        type=Path,
        default=ROOT / "runs" / "bench",
        help="keeps the trained models",
    )
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}. Choose from {', '.join(GROUPS)}.")
    if given.peer and not (given.peer.is_file() and os.access(given.peer, os.X_OK)):
        parser.error(f"--peer {given.peer} is not a program.")
    for flag, needed in (("alps", "dirloop_sse"), ("before", "estimate.py")):
        if (folder := getattr(given, flag)) and not (folder / needed).is_file():
            parser.error(f"--{flag} {folder} holds no {needed}.")
    if min(given.repeats, given.threads) < 1 or not given.scale > 0:
        parser.error("--repeats, --threads and --scale must be positive.")
    torch.set_num_threads(given.threads)
    try:
        setup = BenchSettings(
            given.peer,
            given.repeats,
            given.threads,
            pick_device(given.device),
            given.runs,
            given.scale,
            given.alps,
            given.before,
            given.quspin,
            given.published and given.published.resolve(),
        )
        for name in given.groups or GROUPS:
            print(f"\n{name}: {(GROUPS[name].__doc__ or '').strip()}", flush=True)
            GROUPS[name](setup)
    except UserError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
