"""Tables that people save as text: spectra, weights, attenuation, slabs and angles."""
