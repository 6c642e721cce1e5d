# Traffic signals with the long-run variance of the cost at most 1.5.
problem: {name: traffic}
criterion: {name: average}
objective: {name: variance-constrained, bound: 1.5}
