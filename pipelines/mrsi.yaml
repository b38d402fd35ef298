# Lipid suppression in spectroscopic imaging, with or without dual density.
#   distrecon run pipelines/mrsi.yaml --set scan=csi.nii.gz fine=csi-fine.nii.gz out=results/sub-01
format: 1

variables:
  scan: sub-01/mrs  # a NIfTI-MRS file, or a folder that holds the one scan or the two
  fine:             # a second scan of the same field of view with smaller voxels
  out: results

steps:
  lipid:
    source: ${scan}
    high-res: ${fine}
    output: ${out}/lipid.zarr
    nifti: ${out}/lipid  # fid.nii.gz is NIfTI-MRS, for a fitting program
    # The closed form. l1 is the iterative method that it replaces.
    method: l2
    beta: auto
