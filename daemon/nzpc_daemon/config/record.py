"""The keys of `[record]`."""

from pydantic import ByteSize, Field, TypeAdapter, field_validator

from nzpc_daemon.config.table import Table

SMALLEST = 1_000_000


class RecordTable(Table):
    enabled: bool = True
    max_size: ByteSize = ByteSize(500_000_000)
    commit_every: float | None = Field(default=None, gt=0, le=3600)  # seconds; by default twice a second

    @field_validator("max_size", mode="before")
    @classmethod
    def _large_enough(cls, given: object) -> ByteSize:
        size = TypeAdapter(ByteSize).validate_python(given)  # it may be text, with a unit
        if size < SMALLEST:
            raise ValueError(f'must be at least 1 MB, not {size:d} bytes; write a size such as "500 MB"')
        return size
