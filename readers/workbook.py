"""The sheets of an .xlsx workbook, as the lines that a CSV file of each would have."""

import csv
import io
import warnings

from ..errors import TextFileError
from .text import lines_of

MOST_CELLS = 2_000_000  # which is about what the largest text file holds


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheets(content: bytes, name: str) -> dict[str, list[str]]:
    """Return the lines of each sheet that holds anything. A formula gives its stored value."""
    import openpyxl  # Only a workbook needs it.

    sheets = {}
    cells = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and charts that it skips
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state a size that cuts the table short.
                text = io.StringIO()
                writer = csv.writer(text, delimiter=";")
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row)
                    if cells > MOST_CELLS:
                        raise ValueError(f"it has over {MOST_CELLS} cells")
                    writer.writerow("" if x is None else " ".join(str(x).split()) for x in row)
                if text.getvalue().strip(';"\r\n'):
                    sheets[sheet.title] = lines_of(text.getvalue().encode(), name)
    except Exception as error:  # A damaged archive can fail in any of openpyxl's layers.
        raise TextFileError(
            f"{name} is no readable .xlsx workbook ({error}). Save its table as CSV."
        ) from error
    if not sheets:
        raise TextFileError(f"{name} is an empty workbook.")
    return sheets
