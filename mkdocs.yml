site_name: qiskit_iczne
strict: true
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - deciding.md
  - How to:
      - passes.md
      - hardware.md
      - from-runtime.md
      - sweeps.md
      - adaptive.md
      - dynamic.md
      - results.md
      - vqe.md
      - saved-runs.md
      - serverless.md
      - ray.md
  - method.md
  - unfolded-errors.md
  - less-noise.md
  - Benchmarks:
      - benchmarks.md
      - speed.md
      - paper.md
  - glossary.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
