# `make docs` builds this into site/. The site loads nothing from the network.
site_name: eustace
use_directory_urls: false
strict: true
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey }
  icon: { logo: material/earth }
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# A page of docs/ that is not named here joins the guides.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - A region: region.md
      - An ensemble: ensemble.md
      - A cluster job: cluster-job.md
      - Validation: validation.md
      - A long record: record.md
      - Building blocks: building-blocks.md
  - The daily analysis:
      - Method: method.md
      - The model in detail: model.md
      - Background: background.md
      - Persistence: persistence.md
      - Ships and buoys: marine.md
      - Joint runs: joint.md
      - Large-scale models: large-scale.md
  - Results:
      - Accuracy: results.md
      - performance.md
      - Data sets: data.md
  - Reference:
      - inputs.md
      - netcdf.md
      - Quality control: quality.md
      - Skin temperature: skin.md
      - configuration.md
      - outputs.md
      - report.md
      - clusters.md
      - python.md
      - API: api.md
      - conventions.md
  - Other estimators:
      - GTA1: gta1.md
      - Correlation models: correlation.md
      - Berkeley Earth: berkeley.md
      - BARCAST: barcast.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
      - licences.md

extra:
  generator: false
  # The API page: each name, with its public members. A public name that is not here joins the first group.
  api:
    Daily maps:
      run: []
      prepare: []
      open_run: []
      area_mean: []
      predict: []
      day: []
      ensemble: []
      fit: []
      validate: []
      plot: []
      report: []
      demo: []
      EustaceError: []
    Inputs:
      convert: []
      fit_skin: []
      apply_skin: []
    Building blocks:
      icosphere: []
      Matern: []
      Model: []
      Climatology: []
      LargeScale: []
      Local: []
      Biases: []
      Term: []
      Component: [terms, fields]
      backfit: []
      eustace.analysis.solution.Solution: [day, coefficients, converged]
      eustace.analysis.solution.DaySolution: [grid, predict]
    Other estimators:
      Gta1: [fit, means, trends, fields, predict, grid, write]
      masking_experiment: []
      correlograms: []
      eustace.estimators.correlation.analysis.Correlograms: []
      EnergyBalanceModel: [correlation, decorrelation_length_km, degrees_of_freedom, variance_ratio]
      Berkeley: [fit, monthly, annual, stations, segments, means, fields, predict, grid, write]
      Barcast: [fit, parameters, diagnostics, draws, residuals, records, means, score, fields, predict, grid, write]
