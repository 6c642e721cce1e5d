# Four synthetic assets and cash, with the variance of the daily return at most 2e-5.
problem: {name: portfolio, path: portfolio.csv}
criterion: {name: average}
objective: {name: variance-constrained, bound: 2e-5}
