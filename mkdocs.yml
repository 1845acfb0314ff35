site_name: dqmc
site_description: Averages over a diffusion model's samples, by randomized quasi-Monte Carlo and with error bars
use_directory_urls: false    # so that site/index.html works without a server
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - Guides: [sampler.md, scores.md, paired.md, extremes.md, posterior.md, sweeps.md, training.md, gpus.md, cluster.md, runs.md]
  - Results:
      [results.md, results/ensembles.md, results/scores.md, results/extremes.md, results/posteriors.md, results/paper.md,
       results/coverage.md, results/speed.md]
  - Reference: [method.md, python.md, configuration.md, labelled.md, draws.md, vorticity.md, contributing.md]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
