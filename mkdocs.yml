site_name: sirf_hmc
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
nav:
  - index.md
  - Start:
      - install.md
      - walkthrough.md
      - walkthrough-sirf.md
      - glossary.md
  - Answers:
      - regions.md
      - outlines.md
      - model.md
      - dosimetry.md
      - dose.md
      - frames.md
      - report.md
      - convergence.md
      - model-checks.md
  - Inputs:
      - files.md
      - counts.md
      - physics.md
      - maps.md
      - sirf.md
  - Running:
      - sampling.md
      - long-runs.md
      - gpu.md
      - docker.md
  - Evidence:
      - calibration.md
      - performance.md
      - paper.md
  - Programming:
      - api.md
      - extending.md
