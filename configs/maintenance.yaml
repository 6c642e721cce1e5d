# Preventive maintenance with the long-run variance at most 1.4.
problem: {name: maintenance}
criterion: {name: average}
objective: {name: variance-constrained, bound: 1.4}
