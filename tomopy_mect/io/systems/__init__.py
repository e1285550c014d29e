"""Systems and calibrations, as TOML and as HDF5."""
