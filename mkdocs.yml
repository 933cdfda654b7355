site_name: Emberline
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Fit a spectrum: [tutorial.md, transits.md, sequences.md, troubleshooting.md]
  - Describe the data: [spectra.md, instruments.md, sky.md, noise.md]
  - Choose the model: [methods.md, config.md, parameters.md, chemistry.md, clouds.md, simulate.md]
  - Read the result: [results.md, evidence.md]
  - Get opacities: [line-lists.md, tables.md, builtin-data.md, prepare.md, export.md]
  - Write a script: [python.md, own-model.md, api.md]
  - Serve a group: [server.md, http-api.md, store.md]
  - Judge the accuracy: [conventions.md, validation.md, performance.md, untested.md]
  - How it works: [architecture.md, opacity.md, transfer.md, sampling.md, contributing.md]
hooks: [tools/parameter_page.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [client, shared]
          options:
            preload_modules: [emberline_core]
            members_order: [__all__, source]
            merge_init_into_class: true
            inherited_members: true
            show_if_no_docstring: true
            show_source: false
            show_labels: false
            group_by_category: false
            show_bases: false
            show_root_toc_entry: false
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            # What these leave out is not public. tests/promises reads them too.
            filters:
              - "!^_(?!_call__$)"
              - "!^(from_products?|to_product|concatenate|canonical|position|tile|near|log_weight)$"
              - "!^(scaled_cross_section|warn_if_beyond|trimmed|kept|amount|absorption|series|header)$"
              - "!^(scatters|optics|sparse_optics|is_layered|above|colour|extra_nodes|focus|end_depths|coverage|span)$"
              - "!^(scattering|mixing_ratio|weight|temperature_at|source|solve|heights|chord_depth|pivots|modes|period)$"
              - "!^(curves|instrument_mode|mjd|site)$"
