"""What every solver family shares. Each part imports only those above it.

| Part | Job |
| --- | --- |
| `lazy`, `patches` | Imports on first use; noticing a patch of scfjax |
| `architecture` | What sets a CPU apart from an accelerator |
| `scalars` | Scalars, and fields for tunable numbers |
| `checks` | Arguments, shapes, memory limits, optional packages |
| `algebra` | Pytrees, precision, the ring buffer, Fermi-Dirac occupations |
| `control`, `devices` | A while loop that can be differentiated; meshes |
| `krylov` | Matrix-free linear solvers |
| `outcome` | `Status`, result codes, `Solution` |
| `storage`, `derivatives` | Checkpoints; implicit and unrolled derivatives |
| `loop` | The one solver loop, its options, progress and Ctrl-C; `vmap`; programs kept on disk |
"""

from .patches import note_imports

note_imports()
