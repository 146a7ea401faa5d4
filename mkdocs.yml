site_name: boxopt_jax
site_description: Differentiable minimisation inside a box, for JAX
strict: true

theme:
  name: readthedocs

nav:
  - Getting started: index.md
  - Guide:
      - Fitting models to data: fitting.md
      - Tables of fits: tables.md
      - Likelihoods, errors in x, priors: likelihoods.md
      - Constraints: constraints.md
      - Choosing a method: choosing.md
      - Batches and devices: batches.md
      - Large problems: large.md
      - Derivatives of a solution: derivatives.md
      - Training with bounds: training.md
      - Stopping and statuses: stopping.md
      - Stepping and warm starts: stepping.md
      - Watching a run: watching.md
      - From SciPy and jaxopt: migrating.md
  - Methods:
      - L-BFGS-B: methods/lbfgsb.md
      - SPG: methods/spg.md
      - GENCAN: methods/gencan.md
      - TRDC: methods/trdc.md
      - LMBOPT: methods/lmbopt.md
      - NOONTIME: methods/noontime.md
      - NOPTIQ: methods/noptiq.md
      - AUGLAG: methods/auglag.md
  - Reference:
      - Benchmarks: benchmarks.md
      - API: api.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
