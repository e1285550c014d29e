"""From counts to basis sinograms."""
