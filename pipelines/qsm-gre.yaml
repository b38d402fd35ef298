# Susceptibility from a high-resolution 3-D gradient-echo scan, with one echo or more.
#   distrecon run pipelines/qsm-gre.yaml --set scan=sub-01/anat out=results/sub-01
format: 1

variables:
  scan: sub-01/anat  # a folder with the magnitude and phase of each echo, and their sidecars
  out: results
  mask:              # with none, the brain is found from the magnitude

steps:
  qsm:
    source: ${scan}
    output: ${out}/qsm.zarr
    nifti: ${out}/qsm
    mask: ${mask}
    # The paper's chain, which has a larger error than this default, is:
    #   unwrap: laplacian, background: sharp, method: l1-weighted
    method: masked-tv
    lambda: auto
    save: [local_field]
    # flip-phase: true     # if veins come out dark
