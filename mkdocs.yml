site_name: torchvex
theme: readthedocs
hooks: [notebooks/gallery.py]
nav:
  - Start: [index.md, napari.md]
  - Examples:
      - examples.md
      - examples/1-quick-start.md
      - examples/2-learning-parameters.md
      - examples/3-inside-your-network.md
      - examples/4-microscopy.md
      - examples/5-plug-and-play.md
      - examples/6-your-own-frames.md
      - examples/7-cubes-and-movies.md
      - examples/8-ct-and-depth.md
  - Guide: [denoising.md, series.md, checking.md, training.md, layers.md, restoring.md, own-model.md]
  - Reference: [models.md, formats.md, api.md, glossary.md, compatibility.md]
  - Background: [papers.md, benchmarks.md]
  - Contributing: [contributing.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, heading_level: 3}
