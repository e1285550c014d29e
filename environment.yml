# conda env create -f environment.yml && conda activate tomopy-mect
name: tomopy-mect
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - tomopy
  - dxchange
  - pandas  # dxchange imports it without declaring it
  - numpy
  - scipy
  - numba
  - h5py
  - hdf5plugin
  - tifffile
  - imagecodecs
  - matplotlib-base
  - tqdm
  - pip
  - pip:
      - .
