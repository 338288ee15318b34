"""Events that are held as columns: data frames, Arrow tables, arrays and sparse matrices."""
