"""The progress bar."""

from tqdm import tqdm


class Progress:
    """A bar on a terminal, and nothing in a log file."""

    def __init__(self, title: str, show: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(
            total=1000, desc=title, bar_format=layout, disable=None if show else True, leave=False
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *details: object) -> None:
        self._bar.close()

    def show(self, fraction: float, remark: str = "") -> None:
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(int(1000 * min(fraction, 1.0)) - self._bar.n)
