"""The parts of `benchmarks/accelerator.py`.

The command's own process never imports JAX, and so holds no device. It has the `plan`, keeps to the
`schedule`, starts `processes`, and writes the `report`, which compares with the `stored` values.

Each of those processes is a `worker`. It runs one of the `checks` or of the `rows`, on `models`
that need no file, and takes times with the `stopwatch`. A row's *twin* is a second worker, which
runs the same on the CPU's cores. In its *turn*, a worker has the machine to itself.
"""
