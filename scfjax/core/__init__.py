"""What every solver family shares. Each part imports only those above it.

| Part | Job |
| --- | --- |
| `lazy` | Imports on first use |
| `architecture` | What sets a CPU apart from an accelerator |
| `scalars` | Scalars, and fields for tunable numbers |
| `checks`, `devices` | Arguments, shapes, memory limits, optional packages; meshes |
| `digest`, `user_code` | A digest of data and programs; users' functions whose variables change |
| `algebra` | Pytrees, precision, the ring buffer, Fermi-Dirac occupations |
| `ensembles` | Padding, stacking, and buckets of size |
| `control` | A while loop that can be differentiated |
| `krylov` | Matrix-free linear solvers |
| `outcome` | `Status`, result codes, `Solution` |
| `storage`, `derivatives` | Checkpoints; implicit and unrolled derivatives |
| `loop` | The one solver loop, its options, progress and stretches; `vmap`; programs kept on disk |
"""
