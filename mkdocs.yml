site_name: qiskit_iczne
strict: true
theme: readthedocs
extra_css:
  - extra.css
markdown_extensions:
  # Turns $...$ and $$...$$ into MathML while the site is built, so no page loads a script for it.
  - l2m4m:LaTeX2MathMLExtension
nav:
  - Tutorial:
      - index.md
      - tutorial.md
  - How-to guides:
      - command-line.md
      - deciding.md
      - hardware.md
      - from-runtime.md
      - passes.md
      - sweeps.md
      - adaptive.md
      - dynamic.md
      - saved-runs.md
      - vqe.md
      - serverless.md
      - ray.md
  - Explanation:
      - method.md
      - decay-model.md
      - unfolded-errors.md
      - less-noise.md
      - benchmarks.md
      - speed.md
      - paper.md
      - architecture.md
  - Reference:
      - results.md
      - file-format.md
      - glossary.md
      - api.md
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
