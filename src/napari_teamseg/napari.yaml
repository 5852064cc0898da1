name: napari-teamseg
display_name: TEAMSEG
visibility: public
categories: ["Segmentation", "Measurement"]
contributions:
  commands:
    - id: napari-teamseg.stained_tissue
      title: Open the stained tissue sample
      python_name: napari_teamseg._napari.samples:stained_tissue
    - id: napari-teamseg.mosaic
      title: Open the mosaic sample
      python_name: napari_teamseg._napari.samples:mosaic
  sample_data:
    - command: napari-teamseg.stained_tissue
      key: stained_tissue
      display_name: Stained tissue
    - command: napari-teamseg.mosaic
      key: mosaic
      display_name: Mosaic of four regions
