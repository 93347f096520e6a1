"""The command behind `./run_all.sh paper`."""

import argparse
import sys
from pathlib import Path

import torch

from ...errors import UserError
from .page import write_pages
from .pieces import ONLY_BY_NAME, PIECES, run_pieces
from .tables import pack
from .workbench import Bench

ROOT = Path(__file__).resolve().parents[2]


def main(arguments: list[str] | None = None) -> int:
    listing = "\n".join(f"  {name:20} {piece.__doc__}" for name, piece in PIECES.items())
    parser = argparse.ArgumentParser(
        "./run_all.sh paper",
        description="Rebuild the results. Stop at any time: finished rows are kept and skipped.",
        epilog=f"pieces:\n{listing}\n  {'page':20} Only write the pages from the rows that exist.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "pieces", nargs="*", help=f"run these alone (default: all but {ONLY_BY_NAME})"
    )
    parser.add_argument("--quick", action="store_true", help="every piece at a small size")
    parser.add_argument("--out", type=Path, help="default: runs/paper, or runs/paper-quick")
    parser.add_argument(
        "--bias-samples", type=float, help="of each data set (default 1e4; the paper has 1e6)"
    )
    parser.add_argument(
        "--workers", type=int, default=torch.get_num_threads(), help="default: one for each core"
    )
    parser.add_argument(
        "--publish",
        action="store_true",
        help="put the rows in docs/data, and fill in the pages there",
    )
    given = parser.parse_args(arguments)
    if unknown := set(given.pieces) - {*PIECES, "page"}:
        parser.error(f"there is no piece {unknown.pop()}. Choose from {', '.join(PIECES)}, page.")
    if given.publish and given.quick:
        parser.error("--quick results are too rough to --publish.")
    folder = given.out or ROOT / "runs" / ("paper-quick" if given.quick else "paper")
    names = given.pieces or [x for x in PIECES if given.quick or x != ONLY_BY_NAME]
    try:
        if names := [x for x in names if x in PIECES]:
            run_pieces(names, Bench(folder, given.quick, given.bias_samples), given.workers)
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.")
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2

    for target in [folder, ROOT / "docs"] if given.publish else [folder]:
        pack(folder / "data", target / "data")
        print("Wrote", *write_pages(target))
    return 0


if __name__ == "__main__":
    sys.exit(main())
