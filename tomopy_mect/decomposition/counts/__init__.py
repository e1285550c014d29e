"""From what a detector stored to counts, and the air that goes with them."""
