"""Sizes above which input is refused. All lie well above real use."""

MAX_K = 100_000
MAX_RECORD_BYTES = 16 * 2**20
MAX_RECORD_VALUES = 2**20  # This is for Avro, where a value can take no bytes at all.
MAX_BLOCK_BYTES = 256 * 2**20  # This limits an Avro block or a Parquet page.
MAX_NESTING = 100
MAX_VECTOR_LENGTH = 65_536
# Squares and sums of numbers up to this size stay finite.
MAX_MAGNITUDE = 1e150
