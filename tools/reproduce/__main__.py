"""The command behind `./run_all.sh paper`."""

import argparse
import sys
from pathlib import Path

from ...errors import UserError
from ...runtime.device import keep_freed_memory
from . import (
    approximations,
    beyond,
    checks,
    crystals,
    edge,
    grid,
    lanczos_grid,
    large,
    paper,
    preset,
    reach,
    refining,
    tensor_grid,
    wilson,
)
from .page import write_page
from .tables import pack
from .workbench import Bench

ROOT = Path(__file__).resolve().parents[2]
PIECES = {
    piece.__name__: piece
    for piece in (
        paper.tables,
        preset.paper_preset,
        preset.headline,
        paper.log_weights,
        paper.mixing,
        paper.bias,
        paper.ablations,
        paper.transformer,
        beyond.gains,
        beyond.scaling,
        checks.exact,
        checks.spins,
        grid.grid,
        tensor_grid.tensor_grid,
        tensor_grid.lanczos_tensors,
        wilson.wilson,
        wilson.xxz_transformer,
        grid.barely_resolved,
        edge.edge,
        approximations.series_errors,
        approximations.continuation_errors,
        crystals.bulk,
        crystals.size_errors,
        crystals.ordering,
        crystals.largest_tori,
        refining.refined_molecules,
        refining.refined_crystals,
        lanczos_grid.lanczos_grid,
        large.series,
        large.past_reach,
        large.exponents,
        large.kagome_map,
        reach.reach,
        reach.spin_reach,
        beyond.new_ground,
    )
}


def main(arguments: list[str] | None = None) -> int:
    listing = "\n".join(f"  {name:12} {piece.__doc__}" for name, piece in PIECES.items())
    parser = argparse.ArgumentParser(
        "./run_all.sh paper",
        description="Rebuild the results. Stop at any time: finished rows are kept and skipped.",
        epilog=f"pieces:\n{listing}\n  {'page':12} Only draw the page from the rows that exist.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("pieces", nargs="*", help="run these alone (default: all)")
    parser.add_argument("--quick", action="store_true", help="every piece at a small size")
    parser.add_argument("--out", type=Path, help="default: runs/paper, or runs/paper-quick")
    parser.add_argument(
        "--bias-samples", type=float, help="of each data set (default 1e4; the paper has 1e6)"
    )
    parser.add_argument(
        "--new-ground-minutes", type=float, help="for each of the two methods (default 60)"
    )
    parser.add_argument(
        "--publish", action="store_true", help="put the rows in docs/data, and draw docs/results.md"
    )
    given = parser.parse_args(arguments)
    if unknown := set(given.pieces) - {*PIECES, "page"}:
        parser.error(f"there is no piece {unknown.pop()}. Choose from {', '.join(PIECES)}, page.")
    if given.publish and given.quick:
        parser.error("--quick results are too rough to --publish.")
    keep_freed_memory()
    folder = given.out or ROOT / "runs" / ("paper-quick" if given.quick else "paper")
    options = {"bias_samples": given.bias_samples, "new_ground_minutes": given.new_ground_minutes}
    try:
        for name in given.pieces or PIECES:
            if name in PIECES:
                PIECES[name](Bench(folder, given.quick, options))
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.")
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2

    for target in [folder] + [ROOT / "docs"] * given.publish:
        pack(folder / "data", target / "data")
        print(f"Wrote {write_page(target)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
