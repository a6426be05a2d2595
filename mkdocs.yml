site_name: stratjax
site_description: Exact Monte Carlo sampling under constraints that form and break, in JAX
use_directory_urls: false # so that site/index.html works without a server
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [stratjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # the pages load nothing from other hosts
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Concepts: concepts.md
  - Guides:
      - Particle simulation: guides/particles.md
      - Flux analysis: guides/fluxes.md
      - Bayesian statistics: guides/statistics.md
      - JAX programmers: guides/jax.md
  - How to:
      - Write a model: models.md
      - Simulate fluids and real potentials: particles.md
      - Simulate patchy particles: patches.md
      - Bind ligands and rigid bodies: bodies.md
      - Vary the number of spheres: open-systems.md
      - Sample polytopes and networks: polytopes.md
      - Select variables in NumPyro: selection.md
      - Tune and diagnose: tuning.md
      - Weigh far modes, get the evidence: annealing.md
      - Sweep parameters: sweeps.md
      - Reweight and analyse: analysis.md
      - Simulate dynamics: dynamics.md
      - Take gradients: gradients.md
      - Write a kernel: kernels.md
      - Run in batch: batch-runs.md
      - Read and write files: files.md
  - The method:
      - Formulas: method.md
      - Departures from the paper: departures.md
      - Results: results.md
      - Speed: speed.md
  - Reference:
      - The interface at a glance: reference.md
      - Models: api/models.md
      - Sampling: api/sampling.md
      - Kernels: api/kernels.md
      - Analysis: api/analysis.md
      - Systems: api/systems.md
      - Dynamics: api/dynamics.md
  - Contributing:
      - Architecture: architecture.md
      - Traced programs: tracing.md
