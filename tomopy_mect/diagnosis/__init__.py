"""A scan against its model and its geometry. The quick tests live with their stages, and these call the same code."""
