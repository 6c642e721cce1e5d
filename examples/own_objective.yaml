# The machine's mean reward, less a price for its variance
problem:   {name: tabular, path: ../configs/machine.csv}
criterion: {name: average}
objective: {name: "own_objective:MeanVariance", aversion: 0.05}
steps: 2e6
