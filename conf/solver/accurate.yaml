defaults: [default, _self_]
name: accurate
n_paths: 16384
n_steps: 192
width: 14
first_iterations: 150
n_substeps: 20
n_eval_paths: 8192
relative_stderr: 0.0001
max_eval_paths: 65536
