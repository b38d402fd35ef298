# Diffusion propagators under a five-dimensional prior, from k-space or from magnitude images.
#   distrecon run pipelines/tgv.yaml --set scan=sub-01_dwi.h5 out=results/sub-01
format: 1

variables:
  scan: sub-01/dwi  # an ISMRMRD or NIfTI file with its .bval and .bvec beside it, or a folder that holds one
  out: results
  body:             # a b=0 image from the body coil, which evens the intensity

steps:
  tgv:
    source: ${scan}
    body-coil: ${body}
    output: ${out}/tgv.zarr
    nifti: ${out}/tgv
    # From the noise level. A slice needs gigabytes, so as many run at once as fit.
    alpha: auto
