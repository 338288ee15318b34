"""Compiles inner loops with numba, which is not imported until one of them is first called.

There are two kinds of compiled code:

- A `kernel` always runs compiled. It is a loop over arrays, or an entry into the second kind.
- A `jitable` function or class is ordinary Python when Python calls it, and is compiled when a
  kernel calls it. So one source for a search serves built-in objectives and users' own alike.

Jitable code keeps to the part of Python that numba knows. It leaves work on whole arrays to the
kernels in `arrays`: loops are slow in Python, and numba takes seconds to compile each of numpy's
conveniences.
"""
