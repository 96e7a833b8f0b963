"""Telling an adjacency matrix from a table of links."""

from rayrank.errors import InputError
from rayrank.files.readers import names as naming
from rayrank.files.readers.names import Clarity
from rayrank.files.readers.numbers import is_number
from rayrank.files.readers.signs import Cells, Column, may_be_entries, may_be_square
from rayrank.files.readers.table import Table

MATRIX_NOTE = "The table is read as a matrix in which a row links to a column."


class MatrixError(InputError):
    """The table is a matrix with its pages in the header. A caller that can, reads it as one."""


def label_column(table: Table) -> int | None:
    """The column that names the rows of a matrix, if one does."""
    if not table.names:
        return 0 if table.columns[0].words else None
    for at in (0, len(table.names) - 1):  # pandas stores its index last
        if naming.is_index(table.names[at]) or (table.columns[at].words and not at):
            return at
    for at, column in enumerate(table.columns):
        if column.words and column.distinct & set(table.names):
            return at
    down = table.columns[0]
    return 0 if down.unique and down.distinct <= set(table.names[1:]) else None


def check_for_matrix(table: Table) -> None:
    if len(table.columns) < 3 or len(table.columns[0].cells) < 2 or table.constants:
        return
    labels = label_column(table)
    across = [name for at, name in enumerate(table.names) if at != labels]
    down = [] if labels is None else table.columns[labels].cells
    both = bool(across) and len(set(down)) == len(down) > 0 and _same_pages(across, down)
    width, height = len(table.columns) - (labels is not None), len(table.columns[0].cells)
    square = width >= 3 and may_be_square(width, height)
    sided = labels is not None and width >= 3 and naming.is_index(table.name(labels))
    if not (both or square or (sided and table.names and table.columns[labels or 0].words)):
        return
    if not both and naming.names_ends(table.names, Clarity.TWINS):
        return
    entries = [[cell for at, cell in enumerate(row) if at != labels] for row in table.rows]
    cells = Column([cell for row in entries for cell in row])
    if not (
        cells.numbers if both else all(map(is_number, cells.values)) and may_be_entries(entries)
    ):
        return
    if both or (square and across and labels is None and width > 3):
        raise MatrixError(
            *table.source.error(
                "is an adjacency matrix, which is read only from a single file; save it with a "
                "link in each row, or give --source and --target if it has that"
            ).args
        )
    readings = ["--format matrix (if a row links to a column)", "--source and --target"]
    if width == 3 and labels is None:
        readings[1] = f"{table.flags((0, 1))} (if a row is a link)"
    raise table.question("looks like an adjacency matrix", readings)


def _same_pages(across: Cells, down: Cells) -> bool:
    common = len(set(across) & set(down))
    if all(map(is_number, across)):  # numbers may only count the rows and the columns
        return common == len(down) and may_be_square(len(across), common)
    if naming.names_ends(across) and common < len(across):
        return False
    return common >= 2 and 2 * common >= min(len(across), len(down))
