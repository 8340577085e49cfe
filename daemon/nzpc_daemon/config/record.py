"""The keys of `[record]`."""

from pydantic import ByteSize, ConfigDict, StrictBool, field_validator

from nzpc_daemon.config.table import Table

SMALLEST = 1_000_000


class RecordTable(Table):
    model_config = ConfigDict(strict=False)  # a size is written with its unit

    enabled: StrictBool = True
    max_size: ByteSize = ByteSize(500_000_000)

    @field_validator("max_size")
    @classmethod
    def _large_enough(cls, size: ByteSize) -> ByteSize:
        if size < SMALLEST:
            raise ValueError(f'must be at least 1 MB, not {size:d} bytes; write a size such as "500 MB"')
        return size
