# A two-state model file with the long-run variance at most 4.
problem: {name: tabular, path: machine.csv, start: good}
criterion: {name: average}
objective: {name: variance-constrained, bound: 4}
