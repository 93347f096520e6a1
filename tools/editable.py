"""The build hook that makes `pip install -e .` follow the checkout.

The wheel copies the flat checkout beneath one package, and by itself Hatch would do the same for
an editable install. Putting the checkout on the path would expose names such as `models`. So an
editable install gets one small module, which loads the checkout's `ncv_torch.py` in its place.
"""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

LOADER = """\
import importlib.util
import sys

spec = importlib.util.spec_from_file_location(__name__, {root!r})
sys.modules[__name__] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[__name__])
"""


class EditableHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            return
        self.folder = tempfile.TemporaryDirectory()  # It is removed when the hook is.
        loader = Path(self.folder.name) / "ncv_torch.py"
        loader.write_text(LOADER.format(root=str(Path(self.root) / "ncv_torch.py")), "utf-8")
        build_data["force_include_editable"] = {str(loader): loader.name}
