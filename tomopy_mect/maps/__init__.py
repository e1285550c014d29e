"""From basis images to answers."""
