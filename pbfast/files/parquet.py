"""Opening Parquet, whether it holds input or signatures."""

from typing import Any

import pyarrow.parquet as pq


def open_parquet(
    source: Any, metadata: Any = None, as_dictionaries: list[str] | None = None
) -> Any:
    """Without a buffer size, pyarrow would hold a whole column chunk in memory."""
    return pq.ParquetFile(
        source,
        metadata=metadata,
        read_dictionary=as_dictionaries,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
    )
