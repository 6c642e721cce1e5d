# Traffic signals with the variance of the discounted cost at most 20.
problem: {name: traffic}
criterion: {name: discounted, gamma: 0.9}
objective: {name: variance-constrained, bound: 20}
