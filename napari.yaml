name: napari-teamseg
display_name: TEAMSEG
visibility: public
categories: ["Segmentation", "Measurement", "Annotation", "IO"]
contributions:
  commands:
    - id: napari-teamseg.segment_regions
      title: Segment regions
      python_name: napari_teamseg._napari.docks:SegmentRegions
    - id: napari-teamseg.apply_model
      title: Apply saved model
      python_name: napari_teamseg._napari.docks:ApplyModel
    - id: napari-teamseg.stained_tissue
      title: Open the stained tissue sample
      python_name: napari_teamseg._napari.contributions.samples:stained_tissue
    - id: napari-teamseg.small_study
      title: Open the first field of the sample study
      python_name: napari_teamseg._napari.contributions.samples:small_study
    - id: napari-teamseg.mosaic
      title: Open the mosaic sample
      python_name: napari_teamseg._napari.contributions.samples:mosaic
    - id: napari-teamseg.write_ome_tiff
      title: Save labels with their pixel size
      python_name: napari_teamseg._napari.contributions.writers:write_ome_tiff
    - id: napari-teamseg.write_geojson
      title: Save outlines for QuPath
      python_name: napari_teamseg._napari.contributions.writers:write_geojson
    - id: napari-teamseg.write_csv
      title: Save the table of regions
      python_name: napari_teamseg._napari.contributions.writers:write_csv
    - id: napari-teamseg.get_reader
      title: Read microscope files, saved labels and results
      python_name: napari_teamseg._napari.contributions.reader:get_reader
    - id: napari-teamseg.open
      title: Open image...
      python_name: napari_teamseg._napari.contributions.reader:choose_and_open
  # Not PNG, JPEG, BMP or plain TIFF: with two readers for a file, napari asks which one to use.
  readers:
    - command: napari-teamseg.get_reader
      accepts_directories: true
      filename_patterns:
        ["*.ome.tif", "*.ome.tiff", "*.ome.btf", "*.ome.tf2", "*.ome.tf8", "*.companion.ome",
         "*.zarr", "*.czi", "*.nd2", "*.lif", "*.lsm", "*.qptiff", "*.mrc", "*.mrcs", "*.map",
         "*.rec", "*.svs", "*.ndpi", "*.mrxs", "*.dcm"]
  widgets:
    - command: napari-teamseg.segment_regions
      display_name: Segment regions
    - command: napari-teamseg.apply_model
      display_name: Apply saved model
  menus:
    napari/layers/segment:
      - command: napari-teamseg.segment_regions
      - command: napari-teamseg.apply_model
    napari/file/io_utilities:
      - command: napari-teamseg.open
  sample_data:
    - command: napari-teamseg.stained_tissue
      key: stained_tissue
      display_name: Stained tissue
    - command: napari-teamseg.small_study
      key: small_study
      display_name: Small study (two groups of mice)
    - command: napari-teamseg.mosaic
      key: mosaic
      display_name: Mosaic of four regions
  writers:
    - command: napari-teamseg.write_ome_tiff
      display_name: calibrated labels
      layer_types: [labels]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-teamseg.write_geojson
      display_name: outlines for QuPath
      layer_types: [labels]
      filename_extensions: [.geojson]
    - command: napari-teamseg.write_csv
      display_name: table of regions
      layer_types: [labels]
      filename_extensions: [.csv]
