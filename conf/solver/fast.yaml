defaults: [default, _self_]
name: fast
n_paths: 2048
n_steps: 32
width: 10
first_iterations: 40
n_substeps: 6
max_eval_paths: 4096
n_dual_paths: 128
