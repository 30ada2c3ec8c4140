defaults:
  - _self_
  - solver: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# What to solve: an experiment, a contract's or a portfolio's file, or a problem of your own (problem._target_).
contract: null
portfolio: null
problem: null
description: null
paper: {} # an experiment's own settings under solver=paper

# Changes to a contract file's own keys, as in parameters.coupon=3 or assets.ACME.spot=95.
market: null
parameters: null
solve_for: null
start: null
assets: null
rate: null
correlation: null

side: null # upper, lower or both; by default both for a contract, else the problem's own
seed: 0

resume: false # the folder of an interrupted run, or true for hydra.run.dir
overwrite: false # replace a run that the folder already holds
report: true # write report.html and the control surfaces
json: false # print result.json in place of the tables; --json sets it

device: cpu # or cuda
precision: 32 # or 64
processes: 1 # on each machine; they share the paths
nodes: 1
scheduler: null # the address of a Dask scheduler, for the jobs that are independent
threads: null # for each process or side; by default torch's choice, split between the sides

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null # the run writes config.yaml itself, once it knows that the folder is free
  job:
    chdir: false
