"""Log-determinant: a set is worth the volume that its vectors span."""
