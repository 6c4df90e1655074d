"""Sizes past which a file is refused, before the work that would exhaust memory."""

MAX_BYTES = 500_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 2_000_000
MAX_PARQUET_COLUMNS = 100_000
MAX_WORKBOOK_BYTES = 200_000_000
MAX_WORKBOOK_CELLS = 2_000_000
# Excel's own limits.
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_COLUMNS = 16_384


def check_size(size: int, limit: int, unit: str, remedy: str = "split it into smaller files") -> None:
    if size > limit:
        raise ValueError(f"{size:,} {unit} is over the limit of {limit:,}; {remedy}")
