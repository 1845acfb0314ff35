site_name: dqmc
site_description: Averages over a diffusion model's samples, by randomized quasi-Monte Carlo and with error bars
use_directory_urls: false    # so that site/index.html works without a server
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - The paper: [method.md, cluster.md, vorticity.md, Results: results/paper.md]
  - The framework: [configuration.md, images.md, training.md, quality.md, sweeps.md, gpus.md, runs.md, results/speed.md]
  - Your own model: [sampler.md, noise.md, error-bars.md, labelled.md, Gains: results/ensembles.md, results/coverage.md]
  - Hub models: [hub.md]
  - Posteriors: [posterior.md, draws.md, Results: results/posteriors.md]
  - Forecasts: [scores.md, Results: results/scores.md]
  - Paired fields: [paired.md]
  - Tails: [extremes.md, Results: results/extremes.md]
  - Reference: [python.md, results.md, contributing.md]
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
            members: false    # python.md names them, so that a docstring is no promise by accident
