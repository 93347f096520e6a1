"""The command `ncv-estimate`: flags in, results out."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or __package__:
    from .commands.shell import estimate_command as main
else:  # run as a script in a checkout
    from ncv_torch.commands.shell import estimate_command as main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
