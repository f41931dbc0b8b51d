"""Users' data: reading it, checking it, and knowing which rows can be used."""

from .records import Records, read_lengths
from .runs import rows_of
from .table import Table, read_table

__all__ = ["Records", "Table", "read_lengths", "read_table", "rows_of"]
