name: torchvex
display_name: torchvex
categories: [Image Processing]
contributions:
  commands:
    - id: torchvex.denoise
      title: Denoise
      python_name: torchvex._napari.widget:DenoiseWidget
    - id: torchvex.cells
      title: Noisy cells
      python_name: torchvex._napari.samples:cells
    - id: torchvex.stack
      title: Noisy cells in 3-D
      python_name: torchvex._napari.samples:stack
  widgets:
    - command: torchvex.denoise
      display_name: Denoise
  sample_data:
    - command: torchvex.cells
      key: cells
      display_name: Noisy cells
    - command: torchvex.stack
      key: stack
      display_name: Noisy cells in 3-D
