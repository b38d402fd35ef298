# A susceptibility map for every frame of a multi-echo SMS-EPI series.
#   distrecon run pipelines/qsm-sms-epi.yaml --set scan=sub-01/func out=results/sub-01
format: 1

variables:
  scan: sub-01/func  # a folder with the magnitude and phase of each echo, and their sidecars
  out: results

steps:
  qsm:
    source: ${scan}
    output: ${out}/qsm.zarr
    nifti: ${out}/qsm
    # The frames share one mask and one weight, taken from the first. l2 is the closed form, and faster still.
    method: masked-tv
    # Each slice is taken at another point of the breath. Use global to keep changes that fill a whole slice.
    drift: slices
    # flip-phase: true     # if veins come out dark
