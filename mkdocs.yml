site_name: scfjax
site_description: Pure-functional JAX solvers that make electronic-structure calculations converge
use_directory_urls: false
theme: readthedocs
extra_css: [tables.css]
hooks: [mkdocs_hooks.py]
markdown_extensions: [attr_list]

nav:
  - Choosing a solver: index.md
  - Solving: solving.md
  - Mixers: mixers.md
  - Kohn-Sham solids: ksdft.md
  - Mixers inside GPAW: gpaw.md
  - Molecules: trust.md
  - In a PySCF script: pyscf.md
  - Molecules in JAX: molecules_in_jax.md
  - Orbital-free DFT: ofdft.md
  - Orbital-free functionals: functionals.md
  - Relaxing structures: relaxation.md
  - Derivatives: derivatives.md
  - Different structures: ensembles.md
  - Studies: studies.md
  - Tuning: tuning.md
  - Scoring a solver: suites.md
  - On a GPU: gpu.md
  - Several devices: devices.md
  - Long runs: checkpoints.md
  - Writing your own: extending.md
  - Methods:
      - The default mixer: methods/mixer.md
      - The default orbital-free minimiser: methods/ofdft.md
      - The default solver for molecules: methods/trust.md
      - The relaxation of a structure: methods/relaxation.md
      - The derivative at a singular fixed point: methods/singular.md
      - The response of Kohn-Sham solids: methods/response.md
  - Benchmarks: benchmarks.md
  - The papers' tables: papers.md
  - API reference: api.md
  - Changelog: changelog.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            group_by_category: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
