"""Tables of points and values, as people save them. Nothing here imports torch."""

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.reader import Row, Table, read_table
from torch_hbq.cli.tables.writer import format_points

__all__ = ["Row", "Table", "TableError", "format_points", "read_table"]
