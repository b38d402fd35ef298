# Whole-brain DSI, fully sampled or undersampled, and its streamlines.
#   distrecon run pipelines/dsi-whole-brain.yaml --set scan=sub-01/dwi out=results/sub-01
format: 1

variables:
  scan: sub-01/dwi  # a 4-D file with its .bval and .bvec beside it, or a folder that holds one
  out: results
  model:            # a store from dsi-train; with none, the prior is learned from simulated tissue

steps:
  dsi:
    source: ${scan}
    output: ${out}/dsi.zarr
    nifti: ${out}/dsi
    model: ${model}
    # method: dictionary   # the papers' method: a little better at R = 9 with a trained model, and much slower
    # diffusion-time: 40   # in ms; needed to compare rtop and msd between protocols

  track:
    store: ${out}/dsi.zarr
    output: ${out}/tracts.tck
    min-fa: 0.15
