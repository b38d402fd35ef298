# A whole BIDS dataset on Slurm. Run it again after any failure: it does only what is missing.
#   distrecon run pipelines/cohort-slurm.yaml --set dataset=/data/study cluster.slurm.partition=short
# Add --workers 8 to run the same file on one machine.
format: 1

variables:
  dataset: study
  out: ${dataset}/derivatives/distrecon

cluster:
  slurm:
    interface: ib0  # the network between this machine and the nodes; `ip address` lists them
    partition:
    account:
    cores: 8        # each job is one worker
    memory: 32GB
    walltime: 02:00:00
    max-jobs: 16    # jobs are submitted as the work needs them, and cancelled when it does not

steps:
  bids:
    dataset: ${dataset}
    output: ${out}
    methods: [qsm, dsi, t2, lipid]
    set:
      t2:
        spatial: hybrid
