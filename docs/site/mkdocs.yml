site_name: odhaq-jax
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
theme: readthedocs
hooks: [pages.py]
markdown_extensions: [pymdownx.superfences]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            extensions: [pages.py]
nav:
  - Home: index.md
  - Pricing: [pricing.md, contracts.md, asians.md, americans.md, notes.md, jax.md]
  - Methods: [methods.md, tensor-train.md, recursion.md, simulation.md]
  - Models: [models.md, surface.md, smiles.md, calibration.md, quote-files.md]
  - Books: [books.md, term-sheets.md, market-file.md, currencies.md, book-pricing.md, scenarios.md, daily.md]
  - Evidence: [errors.md, benchmarks.md, paper.md]
  - Reference: [reference.md, api.md, architecture.md]
