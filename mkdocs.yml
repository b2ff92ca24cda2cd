# `make docs` gathers the pages in build/manual, and then builds this.
site_name: jax_lin_ess
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

extra_javascript:
  - docs/scripts/formulas.js
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: README.md
  - docs/tutorial.md
  - docs/which-function.md
  - How to:
      - docs/how-to/constraints.md
      - docs/how-to/draws.md
      - docs/how-to/gradients.md
      - docs/how-to/likelihoods.md
      - docs/how-to/p-values.md
      - docs/how-to/gaussian-processes.md
      - docs/how-to/large-fields.md
      - docs/how-to/numpyro.md
      - docs/how-to/batches-and-devices.md
      - docs/how-to/compiling.md
      - docs/how-to/migrating.md
      - docs/how-to/troubleshooting.md
  - Notebooks:
      - notebooks/1_paper.ipynb
      - notebooks/2_monotone_gp.ipynb
      - notebooks/3_flux_sampling.ipynb
      - notebooks/4_learning.ipynb
      - notebooks/5_probit.ipynb
      - notebooks/6_clipped_image.ipynb
      - notebooks/7_detection_limits.ipynb
      - notebooks/8_disease_map.ipynb
  - The method:
      - Preparation: docs/method/preparation.md
      - Sampling: docs/method/sampling.md
      - Probabilities: docs/method/probabilities.md
      - Large problems: docs/method/large-problems.md
  - Look up:
      - Reference: docs/api.md
      - docs/limits.md
      - docs/benchmarks.md
      - docs/architecture.md
      - CHANGELOG.md
