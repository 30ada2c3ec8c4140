# A network on (x, a). It only runs the problem's transition, so it also solves a bare simulator.
defaults: [default, _self_]
name: q_network
network: q
n_paths: 2560
n_steps: 96
stray_share: 0.15
n_pairs: 2
n_substeps: 4
n_eval_paths: 8192
relative_stderr: 0.0004
max_eval_paths: 65536
