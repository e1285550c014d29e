"""An ordinary dxchange and TomoPy script, with the lines of tomopy_mect marked.

tomopy-mect demo -o demo
tomopy-mect simulate --parallel -o scan.h5
python examples/tomopy_script.py scan.h5 demo/system.toml mu.tif
"""

import sys

import dxchange
import numpy as np
import tifffile
import tomopy

import tomopy_mect as mect

scan_file, system_file, output = sys.argv[1:]
pixel_size = 0.1237  # cm, as `simulate` prints it

# Each bin is an ordinary exchange group.
proj, flat, _, theta = zip(*(dxchange.read_aps_32id(scan_file, exchange_rank=m) for m in range(3)), strict=True)

system = mect.read_system(system_file)  # tomopy_mect
sino = mect.decompose(np.array(proj), system, np.array(flat))  # tomopy_mect, in place of normalize and minus_log
tau = mect.monochromatic(sino, system.basis, 75.5)  # tomopy_mect: a sinogram like any other, with no beam hardening

center = tomopy.find_center_vo(tau)
mu = tomopy.recon(tau, theta[0], center=center, algorithm=mect.fbp) / pixel_size
tifffile.imwrite(output, tomopy.circ_mask(mu, axis=0))
print(f"Wrote {output}, in 1/cm. The axis is at column {center}.")
