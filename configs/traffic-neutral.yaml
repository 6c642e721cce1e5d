# Traffic signals at the least discounted cost, whatever the risk.
problem: {name: traffic}
criterion: {name: discounted, gamma: 0.9}
objective: {name: mean}
