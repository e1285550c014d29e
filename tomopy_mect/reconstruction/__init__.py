"""From sinograms to images."""
